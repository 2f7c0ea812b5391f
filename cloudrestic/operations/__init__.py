"""One module or folder per verb. Each takes options, reports to its job and returns a result."""

"""The command line. It calls the API, prints the results and sets the exit code."""

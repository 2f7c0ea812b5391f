"""The command line: a thin client of the API that prints, reads the environment and exits."""

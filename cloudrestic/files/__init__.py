"""The user's side: sources to read, targets to write, and the patterns that select files."""

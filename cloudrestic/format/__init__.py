"""The restic repository format: bytes to values and back, with no I/O."""

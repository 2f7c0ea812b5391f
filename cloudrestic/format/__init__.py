"""Encodes and decodes the restic repository format. This package does no I/O."""

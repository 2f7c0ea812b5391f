"""Exposes repositories to other programs, as a mount, an fsspec file system or a REST server."""

"""The entry point for functions-framework, which loads a file and not an installed module."""

from cloudrestic.serverless.gcp import on_event

__all__ = ["on_event"]

"""Implements the store and the bucket for Azure Blob Storage."""

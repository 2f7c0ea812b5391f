"""Implements the store and the bucket for Google Cloud Storage (GCS)."""

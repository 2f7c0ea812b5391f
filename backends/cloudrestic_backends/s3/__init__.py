"""Implements the store and the bucket for Amazon S3 and S3-compatible services."""

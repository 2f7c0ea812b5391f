"""The store and the bucket for any protocol that fsspec supports."""

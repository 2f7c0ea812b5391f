"""Adapts any protocol that fsspec supports, as a store or as the source of a backup."""

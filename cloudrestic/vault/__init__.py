"""Implements Kopia's early format: a private vault, and a block repository that users share."""

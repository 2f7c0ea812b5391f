"""Reads blobs from packs, writes new packs, and moves blobs between packs."""

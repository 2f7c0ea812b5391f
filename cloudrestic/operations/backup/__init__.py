"""Backs up a source: files become chunks, blobs and packs, followed by an index and a snapshot."""

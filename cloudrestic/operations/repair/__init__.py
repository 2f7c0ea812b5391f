"""Repairs a damaged repository, saving as much of its data as possible."""

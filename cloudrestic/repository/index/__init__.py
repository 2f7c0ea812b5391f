"""The index, which says in which pack each blob is."""

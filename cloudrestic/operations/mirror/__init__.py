"""Mirror: a repository to another store, byte for byte."""

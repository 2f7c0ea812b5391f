"""The public Python API: the functions, `Repository` and `Vault`."""

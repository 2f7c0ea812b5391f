"""The restic format on a store: layout, cache, keys, locks, the blob index and packs."""

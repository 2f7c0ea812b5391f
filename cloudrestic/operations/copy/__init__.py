"""Copy: chosen snapshots to a repository that has another key."""

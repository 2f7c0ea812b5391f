"""The second kind of schedule: backups, updates, restores and checks that take several runs."""

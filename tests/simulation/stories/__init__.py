"""Simulates stories: backups, updates, restores and checks that each take several runs."""

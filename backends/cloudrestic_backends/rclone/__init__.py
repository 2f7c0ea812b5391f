"""Implements the store for any remote that rclone supports."""

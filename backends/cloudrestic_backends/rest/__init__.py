"""Implements the client of restic's REST protocol, over HTTP or over the pipes of rclone."""

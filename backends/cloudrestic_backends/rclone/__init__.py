"""The store for any remote that rclone supports."""

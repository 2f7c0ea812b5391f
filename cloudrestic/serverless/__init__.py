"""Runs backups as a cloud function or job. Only `aws.handler` and `gcp.on_event` are public."""

"""What every long operation runs on: a clock, worker threads and a channel for events."""

"""What every operation runs on: jobs, threads, events, time limits and declared options."""

"""What a group holds and runs. A block knows nothing of groups, schedules or runtimes."""

"""Blocks and networks. A block knows nothing of groups, schedules or runtimes."""

"""The commands, their progress display and their error messages."""

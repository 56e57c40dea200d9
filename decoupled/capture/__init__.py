"""Copying, saving and restoring the state of a user's objects."""

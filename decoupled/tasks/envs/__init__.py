"""Gymnasium environments, a batch at a time."""

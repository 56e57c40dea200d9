"""Showing runs to people: progress as they go, and figures and pages afterwards."""

"""Weights that can be stashed for free, and the optimisers that move them."""

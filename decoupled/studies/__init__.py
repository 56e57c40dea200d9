"""Experiments on top of runs: grids, the expert network, evaluation and diagnosis."""

"""`decoupled bench`: ours against other ways to train, in turns within one run."""

"""What the coordinator plays: the bandit, supervised data, and Gymnasium episodes."""

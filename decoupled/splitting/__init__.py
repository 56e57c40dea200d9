"""From a user's model to blocks: sequences, tracing, the trial and the partition."""

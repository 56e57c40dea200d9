"""Starting, placing, supervising and stopping a run's processes."""

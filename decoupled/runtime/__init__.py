"""Starting, connecting and watching the processes of a run."""

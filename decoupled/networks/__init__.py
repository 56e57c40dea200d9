"""The built-in networks: the list of them, and the layers of all but SparseNet."""

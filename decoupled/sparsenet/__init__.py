"""SparseNet: its layers, and the kernels that do their arithmetic."""

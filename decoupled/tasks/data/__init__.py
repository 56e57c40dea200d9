"""The data sets that ship or download."""

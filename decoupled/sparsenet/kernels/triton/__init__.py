"""The Triton kernel, for float32 on a GPU. Only the modules in here import Triton."""

"""Numba kernels. All of them release the GIL and are cached on disk."""

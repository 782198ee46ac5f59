"""Numba kernels for NumPy arrays. Numba itself is loaded by the first kernel that is needed."""

__all__: list[str] = []

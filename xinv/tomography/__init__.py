"""Grids, and the matrices of ray lengths on them."""

from xinv.tomography._grid import Grid
from xinv.tomography._rays import ray_matrix

__all__ = ["Grid", "ray_matrix"]

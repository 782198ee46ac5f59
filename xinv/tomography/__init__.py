"""Grids and meshes, the lengths of rays in their cells, their coverage, and test patterns."""

from xinv.tomography._adaptive import adaptive_mesh, equal_area_mesh
from xinv.tomography._arrivals import first_arrivals
from xinv.tomography._coverage import hit_count, ray_density
from xinv.tomography._fbp import fbp
from xinv.tomography._foreign import asmesh as asmesh  # Its public name is xinv.asmesh.
from xinv.tomography._grid import Grid
from xinv.tomography._patterns import checkerboard, spike
from xinv.tomography._rays import ray_matrix, ray_operator
from xinv.tomography._scan import scan_operator, scan_rays
from xinv.tomography._sphere import SphericalGrid
from xinv.tomography._survey import Survey

__all__ = [
    "Grid",
    "SphericalGrid",
    "Survey",
    "adaptive_mesh",
    "checkerboard",
    "equal_area_mesh",
    "fbp",
    "first_arrivals",
    "hit_count",
    "ray_density",
    "ray_matrix",
    "ray_operator",
    "scan_operator",
    "scan_rays",
    "spike",
]

"""Packages that a bare checkout lacks. A test that needs one is then skipped, but in CI it fails."""

import importlib
import os
from unittest.mock import MagicMock

import pytest

NAMES = {
    *(
        "array_api_strict",
        "hatchling",
        "hypothesis",
        "matplotlib",
        "meshio",
        "mpi4py",
        "netCDF4",
        "nvidia-cuda-nvdisasm",
    ),
    *("pandas", "pyamg", "pylops", "pywt", "xarray", "discretize", "simpeg", "skfem", "pygimli"),
}


class Lazy:
    """A module that is imported on first use, so that the other tests of a file can do without it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # Pytest and doctest look at everything in a module.
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def excuse(error):
    """The optional package whose absence led to an error, unless this is CI."""
    while error is not None and not os.environ.get("CI"):
        if isinstance(error, ModuleNotFoundError) and (name := str(error.name).partition(".")[0]) in NAMES:
            return name
        error = getattr(error, "exc_info", [None] * 2)[1] or error.__cause__ or error.__context__
    return None


try:
    from hypothesis import HealthCheck, given, settings
    from hypothesis import strategies as st
except ModuleNotFoundError:
    if os.environ.get("CI"):
        raise
    st = MagicMock()

    def settings(**options):
        return lambda test: test

    def given(*strategies, **named):
        return pytest.mark.skip(reason="hypothesis is not installed")
else:
    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        max_examples=40,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")

meshio, netCDF4, pd, pyamg, pylops, xarray = map(Lazy, ("meshio", "netCDF4", "pandas", "pyamg", "pylops", "xarray"))
discretize, pywt, skfem = map(Lazy, ("discretize", "pywt", "skfem"))

"""A pytest plugin that puts `xinv.compat` in SciPy's place, before SciPy's own tests import it."""

from collections import Counter
from functools import wraps
from importlib import import_module

import scipy.sparse.linalg
from scipy._lib import _array_api
from scipy.sparse.linalg import _isolve

from xinv import compat

calls = Counter()
arpack = import_module("scipy.sparse.linalg._eigen.arpack")


def counted(solver):
    @wraps(solver)
    def solve(*arguments, **keywords):
        calls[solver.__name__] += 1
        return solver(*arguments, **keywords)

    return solve


for name in compat.__all__:
    solver = counted(getattr(compat, name))
    # From 1.18 on, the tests look up which array libraries each function takes.
    capabilities = getattr(_array_api, "xp_capabilities_table", {})
    if (original := getattr(scipy.sparse.linalg, name)) in capabilities:
        capabilities[solver] = capabilities[original]
    for module in (scipy.sparse.linalg, _isolve, arpack):
        setattr(module, name, solver)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"xinv served {sorted(calls)}")

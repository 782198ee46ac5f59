"""Runs xinv beside its peers: ``python -m benchmarks [section ...]``."""

import argparse

from benchmarks import gpu, inversion, krylov, resources, spectral
from benchmarks.measure import describe_machine

SECTIONS = {
    "iteration": krylov.per_iteration,
    "small": krylov.small_problem,
    "setup": krylov.with_setup,
    "columns": krylov.many_columns,
    "svds": spectral.singular_values,
    "sweeps": spectral.sweeps,
    "preconditioners": spectral.preconditioned,
    "australia": inversion.australia,
    "large": inversion.large,
    "memory": resources.memory,
    "growth": resources.growth,
    "startup": resources.startup,
    "gpu": gpu.times,
    "gpu-counts": gpu.counts,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections or list(SECTIONS)
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
print(describe_machine())
for name in chosen:
    SECTIONS[name]()

"""Runs xinv beside its peers, and saves the results in build/bench: ``python -m benchmarks [section ...]``."""

import argparse
import subprocess
import sys

from benchmarks.measure import RESULTS, describe_machine

SECTIONS = {
    "answers": "answers.beside_the_best",
    "backends": "backends.overview",
    "matrix-free": "libraries.matrix_free",
    "gradient": "libraries.gradient",
    "reordering": "krylov.reordering",
    "compat": "krylov.drop_in",
    "small": "krylov.small_problem",
    "setup": "krylov.with_setup",
    "columns": "krylov.many_columns",
    "eigen": "eigen.beside_the_best",
    "sweeps": "spectral.sweeps",
    "preconditioners": "spectral.preconditioned",
    "square": "square.steps",
    "small-gmres": "square.small_gmres",
    "dtypes": "square.other_dtypes",
    "multigrid": "square.multigrid",
    "australia": "inversion.australia",
    "appraisal": "inversion.from_the_file",
    "coverage": "coverage.shares",
    "evidence": "coverage.cost",
    "experts": "experts.beside_scripts",
    "routes": "routes.ratios",
    "variation": "objectives.total_variation",
    "raglan": "objectives.positive_susceptibility",
    "arrivals": "arrivals.beside_fast_marching",
    "refraction": "refraction.lines",
    "robust": "objectives.robust_misfits",
    "memory": "resources.memory",
    "growth": "resources.growth",
    "startup": "resources.startup",
    "files": "resources.files",
    "rays": "rays.steps",
    "scan": "rays.scan",
    "sizes": "rays.sizes",
    "mapped": "mapped.capped",
    "ranks": "ranks.scaling",
    "gpu": "gpu_report.on_any_card",
    "gpu-counts": "gpu.counts",
    "traffic": "gpu.traffic",
    "residency": "gpu.residency",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
chosen = parser.parse_args().sections or list(SECTIONS)
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
RESULTS.mkdir(parents=True, exist_ok=True)
print(results := describe_machine(), flush=True)
failed = []
for name in chosen:
    # A process for each section keeps one's memory and threads out of the next one's figures.
    module, function = SECTIONS[name].split(".")
    program = f"from benchmarks.{module} import {function}; {function}()"
    run = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True)
    print(run.stdout, end="", flush=True)
    results += "\n" + run.stdout
    failed += [name] * bool(run.returncode)
(RESULTS / "results.md").write_text(results)
print(f"\nSaved in {RESULTS}")
sys.exit(f"These sections failed: {', '.join(failed)}" if failed else 0)

"""Calls that cover every method of the inversion, with their products, to compare two versions of the code.

Run ``python -m benchmarks.calls before.pickle`` on one version, and the same command on the other. The first run
records the results, and the second prints its own beside them. ``benchmarks.residency`` counts the waits for a GPU.
"""

import pickle
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from click.testing import CliRunner

import xinv
from benchmarks import residency
from benchmarks.measure import figure, table
from benchmarks.problems import DATA
from benchmarks.routes import deblurring
from xinv import priors
from xinv._cli import main


def on_the_cross_well():
    survey = residency.survey(16, 24, np)
    more = {
        "L-curve": residency.inversion(damp="lcurve"),
        "Huber without errors": residency.inversion(sigma=None, misfit="huber", damp="gcv"),
        "p = 1.5": residency.inversion(misfit=1.5),
        "bounds by chi-square": residency.inversion(bounds=(0.45, 0.56)),
        "bounds by GCV": residency.inversion(bounds=(0.45, 0.56), sigma=None, damp="gcv"),
        "corrections": residency.inversion(corrections={"shot": (np.arange(576) // 24, 50.0)}),
        "balanced groups": residency.inversion(groups=np.arange(576) % 5 == 0, group_weights="balanced"),
        "total variation by chi-square": residency.inversion(lambda p: priors.total_variation(p.grid)),
        "total variation, Huber": residency.inversion(
            lambda p: priors.total_variation(p.grid), misfit="huber", damp=99
        ),
    }
    calls = {name: call(survey) for name, call in (residency.CALLS | more).items() if "probed" not in name}
    del calls["svds"]
    arguments = {"sigma": survey.sigma, "reference": 0.5}
    return calls | {
        "Haar wavelets": partial(xinv.invert_sparse, survey.G, survey.d, basis="haar", grid=survey.grid, **arguments),
        "truncation": partial(xinv.invert_truncated, survey.G, survey.d, **arguments),
        "early stopping": partial(xinv.invert_early, survey.G, survey.d, **arguments),
    }


def on_images():
    grid, G, image, noise = deblurring(96, 1.0, 2)
    d = G @ image + noise * np.random.default_rng(0).standard_normal(grid.size)
    scan = xinv.problems.xray(70, 20, photons=1e4)
    variation = {"sigma": scan.sigma, "prior": priors.total_variation(scan.grid), "bounds": (0, None)}
    counts = np.random.default_rng(0).poisson(20 * np.abs(G @ image))
    return {
        "deblurring": partial(xinv.invert, G, d, sigma=noise, prior=priors.smoothness(grid)),
        "deblurring, given damping": partial(xinv.invert, G, d, sigma=noise, prior=priors.smoothness(grid), damp=20),
        "deblurring of counts": partial(
            xinv.invert, G, counts, misfit="poisson", prior=priors.smoothness(grid), damp=1
        ),
        "scan": partial(xinv.invert, scan.G, scan.d, **variation),
    }


def on_few_unknowns():
    generator = np.random.default_rng(0)
    G = generator.standard_normal((150, 12)) * np.geomspace(1, 0.03, 12)
    d = G @ generator.standard_normal(12) + 0.1 * generator.standard_t(2, 150)
    A = scipy.sparse.csr_array(np.abs(G))
    functions = (lambda m: A @ np.exp(m)), (lambda m: A * np.exp(m))
    noisy = A @ np.linspace(1, 2, 12) + 0.05 * generator.standard_normal(150)
    return {
        "small l1 misfit": partial(xinv.invert, G, d, sigma=0.2, misfit="l1"),
        "small l1 misfit without errors": partial(xinv.invert, G, d, misfit="l1"),
        "Occam": partial(xinv.invert_nonlinear, *functions, noisy, np.full(12, -2.0), sigma=0.06),
    }


def command(*words):
    with tempfile.TemporaryDirectory() as folder:
        CliRunner().invoke(main, ["invert", *map(str, words), "--no-errors", "-o", folder], catch_exceptions=False)
        return xinv.Fit.load(next(Path(folder).glob("*.npz")))


def on_real_surveys():
    if not DATA.is_dir():
        return {}
    picks, line = DATA / "arrenaes" / "picks.csv", DATA / "refraction" / "field_example_01.sgt"
    return {
        "command: Arrenæs": partial(command, picks),
        "command: Arrenæs, errors too small": partial(command, picks, "--sigma", 0.05),
        "command: Arrenæs, receiver terms": partial(command, picks, "--receiver-terms", "--sigma", 0.5),
        "command: a refraction line": partial(command, line, "--sigma", 0.001),
        "command: a line with statics": partial(command, line, "--sigma", 0.001, "--source-terms"),
    }


def measured(call):
    """The results, and the better of two times."""
    seconds = []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(2):
            started = time.perf_counter()
            fit = call()
            seconds.append(time.perf_counter() - started)
    return {"model": fit.model, "status": str(fit.status), "products": fit.products, "seconds": min(seconds)}


def compared(name, now, before):
    change = np.linalg.norm(now["model"] - before["model"]) / np.linalg.norm(before["model"])
    return {
        "Call": name,
        "Status": now["status"] if now["status"] == before["status"] else f"{before['status']} -> {now['status']}",
        "Model moved by": f"{change:.0e}",
        "Products before": before["products"],
        "Products": now["products"],
        "Ratio": f"{now['products'] / before['products']:.2f}",
        "Seconds before": figure(before["seconds"]),
        "Seconds": figure(now["seconds"]),
    }


if __name__ == "__main__":
    record, words = Path(sys.argv[1]), sys.argv[2:]
    calls = on_the_cross_well() | on_images() | on_few_unknowns() | on_real_surveys()
    found = {name: measured(call) for name, call in calls.items() if not words or any(word in name for word in words)}
    if record.exists():
        recorded = pickle.loads(record.read_bytes())
        table("Whole calls, beside the record", [compared(name, now, recorded[name]) for name, now in found.items()])
    else:
        record.write_bytes(pickle.dumps(found))

"""Refraction lines, beside pyGIMLi."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import xinv
from benchmarks.measure import side_by_side, table, versus
from benchmarks.problems import DATA
from xinv.tomography import Grid, first_arrivals

SIGMA = 1e-3


def write_rough_line(path, seed=0, noise=1.5e-3):
    """Hills, a bedrock with a trough, and a patchy cover. The picks are worse than their stated errors."""
    generator, x = np.random.default_rng(seed), np.arange(0.0, 236, 5)

    def ground(x):
        return 100 + 6 * np.sin(x / 25 + seed) + 2 * np.sin(x / 7)

    edges = np.arange(-2.0, 238), np.arange(40.0, 109, 0.5)
    along, up = Grid(*edges).centers.T
    depth = ground(along) - up
    cover = (350 + 45 * np.abs(depth)) * np.exp(0.25 * np.sin(along / 3 + seed) * np.cos(up / 2))
    velocity = np.where(depth < 9 + 12 * np.exp(-(((along - 130) / 20) ** 2)), cover, 3000 + 20 * depth)
    shots, geophones = np.array([(s, g) for s in range(0, 48, 4) for g in range(48) if s != g]).T
    points, grid = np.c_[x, ground(x)], Grid(*edges, mask=(depth > 0).reshape(239, -1))
    times = first_arrivals(grid, 1 / velocity[depth > 0], points[shots], points[geophones])[0]
    with open(path, "w") as stream:
        np.savetxt(stream, points, "%.3f", header="48\n#x y", comments="")
        picks = np.c_[shots + 1, geophones + 1, times + noise * generator.standard_normal(len(times))]
        np.savetxt(stream, picks, "%d %d %.6f", header=f"{len(picks)}\n#s g t", comments="")


def by_xinv(path, found):
    with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
        fit = xinv.invert_first_arrivals(xinv.read_survey(path), sigma=SIGMA)
    found["xinv"] = fit.chi2 / len(fit.residuals), 1 / fit.model


def by_pygimli(path, found, **mesh):
    from pygimli.physics import traveltime

    data = traveltime.load(str(path))
    data["err"] = np.full(data.size(), SIGMA)
    manager = traveltime.TravelTimeManager(data)
    velocity = manager.invert(lam=20, zWeight=0.2, secNodes=3, verbose=False, **mesh)
    found["pyGIMLi, fine" if mesh else "pyGIMLi"] = manager.inv.chi2(), np.array(velocity)


def lines():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_rough_line(rough := Path(folder, "A rough synthetic line.sgt"))
        for path in (*sorted((DATA / "refraction").glob("*.sgt")), rough):
            by_xinv(path, found := {})
            work = {"xinv": partial(by_xinv, path, found), "pyGIMLi": partial(by_pygimli, path, found)}
            if path != rough:  # Its default mesh has far fewer cells than our grid.
                work["pyGIMLi, fine"] = partial(by_pygimli, path, found, paraMaxCellSize=5 if "01" in path.stem else 20)
            seconds = side_by_side(work, 1 if path == rough else 3)
            for name, (chi2, velocity) in found.items():
                row = {"Line": path.stem, "By": name, "Seconds": versus(seconds[name], seconds["xinv"], 1)}
                speeds = f"{velocity.min():.0f} to {velocity.max():.0f}"
                rows.append(row | {"Cells": len(velocity), "Chi-square / N": f"{chi2:.2f}", "m/s": speeds})
    table("From a .sgt file to the velocities, with errors of 1 ms", rows)

"""Total variation, bounds and an l1 misfit, each by the default call, beside a peer that is tuned by hand."""

import contextlib
import io
import logging
import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse

import xinv
from benchmarks import raglan
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import DATA
from xinv import priors

_ACCURACY = 1e-4


class _Arrived(Exception):
    pass


def total_variation(cells=256, angles=60):
    """The peer gets the best of several step ratios, and stops as soon as it is within reach of the least objective."""
    import pylops
    import pyproximal

    scan = xinv.problems.xray(cells, angles, photons=1e4)
    A, b = scipy.sparse.csr_matrix(scipy.sparse.diags_array(1 / scan.sigma) @ scan.G), scan.d / scan.sigma
    prior, fits = priors.total_variation((cells, cells)), {}

    def ours(key, **options):
        fits[key] = xinv.invert(scan.G, scan.d, sigma=scan.sigma, prior=prior, bounds=(0, None), **options)

    def objective(m):
        image = m.reshape(cells, cells)
        jumps = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        return np.sum((A @ m - b) ** 2) + damp * np.hypot(*jumps).sum()

    ours("chi2")
    damp = fits["chi2"].damp
    least = objective(xinv.invert(A, b, prior=prior, bounds=(0, None), damp=damp, rtol=1e-6).model)
    norm = xinv.estimate_norm(A)

    def peer(steps, ratio, balance, callback=None):
        """The gradient is scaled to ``balance`` times the norm of the data's operator."""
        scale = balance * norm / 8**0.5
        K = pylops.VStack([pylops.MatrixMult(A), scale * pylops.Gradient((cells, cells), kind="forward", edge=False)])
        terms = [pyproximal.L2(b=b, sigma=2.0), pyproximal.L21(2, damp / scale)]
        g, step = pyproximal.VStack(terms, nn=[len(b), 2 * cells**2]), 0.99 / norm / np.hypot(1, balance)
        solver = pyproximal.optimization.primaldual.PrimalDual
        return solver(
            pyproximal.Box(0), g, K, np.zeros(cells**2), step / ratio, step * ratio, niter=steps, callback=callback
        )

    best = 2000, None
    for balance, ratio in ((4, 30), (4, 10), (4, 100), (8, 10), (8, 30), (2, 30), (2, 100)):
        taken = []

        def watch(m, taken=taken):
            taken.append(None)
            if not len(taken) % 10 and objective(m) <= (1 + _ACCURACY) * least:
                raise _Arrived

        with contextlib.suppress(_Arrived):
            peer(best[0], ratio, balance, watch)
        best = (len(taken), (ratio, balance)) if len(taken) < best[0] else best
    work = {"given": partial(ours, "given", damp=damp), "chi2": partial(ours, "chi2")}
    seconds = side_by_side(work | ({"peer": partial(peer, best[0], *best[1])} if best[1] else {}))
    rows = [
        {"Call": label, "Seconds": versus(seconds[key], seconds["given"], 1), "Products": fits[key].products}
        | {"Above the least objective": f"{objective(fits[key].model) / least - 1:.0e}"}
        for key, label in (("given", "invert at one damping"), ("chi2", 'invert, "chi2"'))
    ]
    if best[1]:
        rows.append(
            {
                "Call": f"PyProximal, tuned: {best[1]}",
                "Seconds": versus(seconds["peer"], seconds["given"], 1),
                "Products": 2 * best[0],
            }
        )
    table(f"Total variation without negative pixels, on a {cells}x{cells} scan with {angles} angles", rows)


def positive_susceptibility():
    if not DATA.is_dir():
        print(f"\nNo data in {DATA}, so Raglan is left out; set XINV_DATA.")
        return
    places, d, sigma = raglan.readings()
    simulation = raglan.simulation(places)
    G, found = raglan.in_c_order(simulation.G), {}
    prior = priors.smoothness(raglan.GRID, damping=1, cell_weights=raglan.DEPTH_WEIGHTS)

    def ours(label, **options):
        fit = xinv.invert(G, d, sigma=sigma, prior=prior, bounds=(0, None), **{"damp": "chi2"} | options)
        found[label] = fit.products, fit.chi2

    def peer():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            logging.disable(logging.WARNING)
            model = raglan.by_simpeg(simulation, d, sigma)
        found["SimPEG"] = "-", np.sum(((simulation.dpred(model) - d) / sigma) ** 2)

    calls = {'"chi2", rtol=1e-2': {"rtol": 1e-2}, "damp=25": {"damp": 25}, '"chi2"': {}}
    seconds = side_by_side(
        {"SimPEG": peer} | {label: partial(ours, label, **options) for label, options in calls.items()}
    )
    rows = [
        {
            "Call": label,
            "Seconds": versus(seconds[label], seconds["SimPEG"], 1),
            "Products": products,
            "Chi-square / N": figure(chi2 / len(d)),
        }
        for label, (products, chi2) in found.items()
    ]
    table("A positive susceptibility from the Raglan survey", rows)


def robust_misfits():
    generator, rows = np.random.default_rng(0), []
    G = generator.standard_normal((150, 12)) @ np.diag(np.geomspace(1, 0.03, 12))
    d = G @ generator.standard_normal(12) + 0.1 * generator.standard_t(2, 150)
    for rule, sigma in (("chi2", 0.2), ("gcv", None)):
        row = {"Rule": rule}
        for misfit in ("huber", "l1"):
            started = time.perf_counter()
            products = xinv.invert(G, d, sigma=sigma, misfit=misfit, damp=rule).products
            row[misfit] = f"{products} products, {figure(1e3 * (time.perf_counter() - started))} ms"
        rows.append(row)
    table("Robust misfits on 150 data and 12 parameters", rows)

"""Inversion beside a plain SciPy script that makes a separate LSQR solve for every damping."""

from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import DATA
from xinv.tomography import SphericalGrid

DAMP = 162.055


class Script:
    """What a user would write. Each solve starts from the last one."""

    def __init__(self, G, d, sigma, L):
        self.A, self.b = scipy.sparse.diags_array(1 / sigma) @ G, (d - G @ np.full(G.shape[1], d.mean())) / sigma
        self.L, self.x, self.products = L, None, 0

    def solve(self, damp, b, x0=None, A=None, tolerance=1e-8):
        K = scipy.sparse.vstack([self.A if A is None else A, damp * self.L], format="csr")
        x, _, steps, *_ = scipy.sparse.linalg.lsqr(
            K, np.pad(b, (0, self.L.shape[0])), atol=tolerance, btol=tolerance, x0=x0
        )
        self.products += 2 * steps + 2
        return x

    def norms(self, damp, tolerance=1e-6):
        self.x = self.solve(damp, self.b, self.x, tolerance=tolerance)
        return np.linalg.norm(self.A @ self.x - self.b), np.linalg.norm(self.L @ self.x)

    def chi2(self):
        damp = np.exp(scipy.optimize.brentq(lambda t: self.norms(np.exp(t))[0] ** 2 - len(self.b), 4, 8, xtol=1e-4))
        self.norms(damp, 1e-8)
        return damp

    def error_maps(self, damp, budget=10_000):
        """The spread of posterior samples, and the resolution from probes of random signs, each within the budget."""
        generator, K = np.random.default_rng(0), scipy.sparse.vstack([self.A, damp * self.L], format="csr")
        means = []
        for sampling in (True, False):
            terms, left = [], budget
            while left > 0:
                signs = generator.choice([-1.0, 1.0], K.shape[1])
                b = generator.standard_normal(K.shape[0]) if sampling else np.pad(self.A @ signs, (0, self.L.shape[0]))
                x, _, steps, *_ = scipy.sparse.linalg.lsqr(K, b, atol=1e-4, btol=1e-4)
                terms.append(x * (x if sampling else signs))
                left -= 2 * steps + 2
            means.append(np.mean(terms, axis=0))
        return np.sqrt(means[0]), means[1]

    def chi2_and_corner(self):
        damp = self.chi2()
        dampings = np.geomspace(300, 8, 32)
        x, y = np.gradient(np.log([self.norms(damp) for damp in dampings])[::-1], axis=0).T
        return damp, dampings[::-1][np.argmax((x * np.gradient(y) - y * np.gradient(x)) / np.hypot(x, y) ** 3)]

    def gcv(self):
        probe = np.random.default_rng(0).choice([-1.0, 1.0], len(self.b))

        def score(t):
            return self.norms(np.exp(t))[0] / (probe @ (probe - self.A @ self.solve(np.exp(t), probe, tolerance=1e-6)))

        return (np.exp(scipy.optimize.minimize_scalar(score, bounds=(1, 6), options={"xatol": 0.1}).x),)

    def huber(self):
        x = self.solve(DAMP, self.b)
        while True:
            roots = np.sqrt(1.345 / np.maximum(np.abs(self.b - self.A @ x), 1.345))
            previous, x = x, self.solve(DAMP, roots * self.b, x, scipy.sparse.diags_array(roots) @ self.A)
            if np.linalg.norm(x - previous) <= 1e-6 * np.linalg.norm(x):
                return (DAMP,)


def australia():
    if not DATA.is_dir():
        print(f"\nNo data in {DATA}, so the Australian survey is left out; set XINV_DATA.")
        return
    G, L = (xinv.read_matrix(DATA / "australia" / f"{name}.npz") for name in "GL")
    paths = np.genfromtxt(DATA / "australia" / "paths.csv", delimiter=",", names=True)
    d, sigma = paths["slowness"], paths["sigma"]

    def invert(**keywords):
        return xinv.invert(G, d, sigma=sigma, prior=xinv.priors.roughness(L), reference=d.mean(), **keywords)

    cases = {
        "Chi-square, L-curve and model": (
            lambda: [fit := invert(damp="chi2"), fit.with_damp("lcurve")],
            Script.chi2_and_corner,
        ),
        "GCV": (lambda: [invert(damp="gcv")], Script.gcv),
        "Huber": (lambda: [invert(damp=DAMP, misfit="huber")], Script.huber),
    }
    rows = []
    for name, (ours, theirs) in cases.items():
        found = {}

        def script(theirs=theirs, found=found):
            found["script"] = state = Script(G, d, sigma, L)
            found["dampings"] = theirs(state)

        seconds = side_by_side({"xinv": lambda ours=ours, found=found: found.update(fits=ours()), "SciPy": script})
        rows.append(
            {
                "Case": name,
                "xinv, s": figure(seconds["xinv"]),
                "Script, s": versus(seconds["SciPy"], seconds["xinv"], 1),
                "xinv, products": found["fits"][-1].products,
                "Script, products": found["script"].products,
                "xinv, damping": ", ".join(f"{fit.damp:.4g}" for fit in found["fits"]),
                "Script, damping": ", ".join(f"{damp:.4g}" for damp in found["dampings"]),
            }
        )
    table("Inversion of the Australian survey, set-up included", rows)


def from_the_file():
    """The script is handed G and L. Ours traces the rays and builds the prior too."""
    if not DATA.is_dir():
        print(f"\nNo data in {DATA}, so the Australian survey is left out; set XINV_DATA.")
        return
    folder = DATA / "australia"
    cells, exact, found = (
        np.loadtxt(folder / "cells.csv", int, delimiter=",", skiprows=1),
        np.load(folder / "exact.npz"),
        {},
    )
    mask, order = np.zeros((128, 152), bool), np.argsort(np.argsort(cells @ [152, 1]))
    mask[tuple(cells.T)] = True
    hits = xinv.tomography.hit_count(xinv.read_matrix(folder / "G.npz"))

    def ours(name, budget):
        rays = xinv.read_survey(folder / "paths.csv")
        grid = SphericalGrid(-46.2 + 0.3 * np.arange(129), 110.9 + 0.3 * np.arange(153), mask=mask)
        prior = xinv.priors.smoothness(grid, damping=0.1)
        fit = xinv.invert(
            rays.matrix(grid), rays.d, sigma=rays.sigma, prior=prior, reference=rays.d.mean(), damp="chi2"
        )
        fit = fit.with_damp(fit.damp)  # The reference figures, and the script, take that damping as the prior.
        maps = xinv.posterior_std(fit, budget=budget), xinv.resolution(fit, budget=budget)
        found[name] = [(m.value[order], None if m.exact else m.error[order]) for m in maps]

    def script():
        *_, d, sigma = np.loadtxt(folder / "paths.csv", delimiter=",", skiprows=1).T
        G, L = (scipy.sparse.load_npz(folder / f"{name}.npz") for name in "GL")
        state = Script(G, d, sigma, L)
        found["SciPy script"] = [(values, None) for values in state.error_maps(state.chi2())]

    contenders = {name: partial(ours, name, budget) for name, budget in (("xinv", None), ("xinv, probing", 10_000))}
    contenders["xinv"]()
    seconds, rows = side_by_side(contenders | {"SciPy script": script}), []
    for name, maps in found.items():
        row = {"Method": name, "Seconds": versus(seconds[name], seconds["xinv"], 1)}
        for label, key, (values, bars) in zip(
            ("Std", "Resolution"), ("posterior_std", "resolution"), maps, strict=True
        ):
            seen = hits >= (key == "resolution")
            misses = np.abs(values - exact[key])[seen]
            row[f"{label}, median error"] = f"{np.median(misses / np.abs(exact[key][seen])):.2g}"
            row[f"{label}, within two bars"] = "-" if bars is None else f"{np.mean(misses <= 2 * bars[seen]):.0%}"
        rows.append(row)
    table("Australia, from paths.csv to the model, its damping and both error maps", rows)

"""Inversion beside a plain SciPy script that makes a separate LSQR solve for every damping."""

import resource
import subprocess
import sys
import time

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import xinv
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import DATA, survey
from xinv.tomography import ray_matrix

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

    def chi2_and_corner(self):
        damp = np.exp(scipy.optimize.brentq(lambda t: self.norms(np.exp(t))[0] ** 2 - len(self.b), 4, 8, xtol=1e-4))
        self.norms(damp, 1e-8)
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
        "Chi-square, L-curve and model": (lambda: [fit := invert(), fit.with_damp("lcurve")], Script.chi2_and_corner),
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


def large():
    """In a process of its own, so that the peak memory is this case's."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


def large_table():
    grid, sources, receivers = survey(200_000, 100, 3)
    G = xinv.asoperator(ray_matrix(grid, sources, receivers))
    delays = G @ np.prod(np.sin(grid.centers / [9, 13, 17]), axis=1)
    sigma = 0.05 * delays.std()
    d = delays + sigma * np.random.default_rng(0).standard_normal(len(delays))

    def timed(work):
        started = time.perf_counter()
        return work(), time.perf_counter() - started

    fit, search = timed(lambda: xinv.invert(G, d, sigma=sigma, prior=xinv.priors.smoothness(grid)))
    damp, products, model = fit.damp, fit.products, fit.model
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    del fit
    given, one = timed(lambda: xinv.invert(G, d, sigma=sigma, prior=xinv.priors.smoothness(grid), damp=damp).products)
    stacked = xinv.vstack([G / sigma, damp * xinv.priors.smoothness(grid)._penalty(grid.size)])
    result, plain = timed(lambda: xinv.lsqr(stacked, np.pad(d / sigma, (0, stacked.shape[0] - len(d)))))
    np.testing.assert_allclose(result.x, model, atol=1e-3)
    rows = [
        ("invert, damp='chi2'", search, products),
        ("invert at that damping", one, given),
        ("lsqr on the stacked system", plain, result.products),
    ]
    table(
        f"rays3d with smoothness(grid) and 5% noise. The search's process peaks at {peak / 1e9:.1f} GB",
        [{"Call": call, "Seconds": figure(seconds), "Products": count} for call, seconds, count in rows],
    )


if __name__ == "__main__":
    large_table()

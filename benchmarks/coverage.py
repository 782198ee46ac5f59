"""How often the 95% intervals of a default call hold the truth, and what the evidence costs beside chi-square."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

import xinv
from benchmarks.measure import figure, table
from benchmarks.problems import DATA
from benchmarks.routes import deblurring, differences, rays
from xinv import priors, problems
from xinv.tomography import Grid, Survey, first_arrivals

PROBLEMS = {
    "crosswell": lambda: problems.crosswell(12, 16),
    "gravity": problems.gravity,
    "vsp": problems.vsp,
    "xray": lambda: problems.xray(16, 20),
    "shaw": problems.shaw,
    "hilbert": problems.hilbert,
    "poisson": lambda: problems.poisson(12),
}
SETTINGS = ("own model", "stated", "chi2", "too small", "missing", "Huber", "bounds", "counts")


class Trial(NamedTuple):
    truth: np.ndarray
    d: np.ndarray
    options: dict


def from_the_prior(grid, roughness, generator):
    """A model with no mean, whose first differences have this root mean square."""
    L = differences(grid).toarray()
    model = scipy.linalg.lstsq(L, generator.standard_normal(len(L)), lapack_driver="gelsy", cond=1e-10)[0]
    return roughness * (len(L) / (grid.size - 1)) ** 0.5 * model


def trial(problem, setting, generator):
    """The models are as rough as the problem's own, and have its mean."""
    G, own, sigma = problem.G, problem.model, problem.sigma
    roughness = np.sqrt(np.mean((differences(problem.grid) @ own) ** 2)) or 0.1 * np.abs(own).mean()
    truth = own if setting == "own model" else own.mean() + from_the_prior(problem.grid, roughness, generator)
    options = {"sigma": sigma}
    noise = sigma * generator.standard_normal(G.shape[0])
    if setting == "chi2":
        options["damp"] = "chi2"
    elif setting == "too small":
        options["sigma"] = sigma / 3
    elif setting == "missing":
        noise = np.mean(sigma) * generator.standard_normal(G.shape[0])
        options = {}
    elif setting == "Huber":
        noise *= np.where(generator.random(G.shape[0]) < 0.05, 10, 1)
        options["misfit"] = "huber"
    elif setting == "bounds":  # The lowest cell of the truth is just within the bound, so the fit often meets it.
        truth = truth - truth.min() + 0.1 * roughness
        options["bounds"] = (0, None)
    elif setting == "counts":
        truth = truth - truth.min() + 2 * np.ptp(truth)
        truth *= 1e4 / np.mean(G @ truth)
        return Trial(truth, generator.poisson(G @ truth), {"misfit": "poisson"})
    return Trial(truth, G @ truth + noise, options)


def share_within(fit, truth):
    lower, upper = xinv.appraisal.confidence_interval(fit)
    return np.mean((lower <= truth) & (truth <= upper))


def coverage(problem, setting, draws):
    """The mean share of the cells within their intervals, and the number of draws whose appraisal was refused."""
    generator, shares = np.random.default_rng(0), []
    for _ in range(draws):
        truth, d, options = trial(problem, setting, generator)
        with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
            fit = xinv.invert(problem.G, d, prior=priors.smoothness(problem.grid), **options)
        try:
            shares.append(share_within(fit, truth))
        except ValueError:
            continue
    return (np.mean(shares) if shares else np.nan), draws - len(shares)


def along_a_line(draws):
    """The same for a refraction line, whose logarithm of slowness departs from a gradient as the prior has it."""
    grid, generator = Grid(np.linspace(0, 60, 21), np.linspace(-18, 0, 10), axes=("x", "z")), np.random.default_rng(0)
    shots, geophones = np.repeat(np.linspace(0.5, 59.5, 6), 20), np.tile(np.arange(1.5, 60, 3), 6)
    ends = np.c_[shots, 0 * shots], np.c_[geophones, 0 * shots]
    start, shares = 1 / (500 - 90 * grid.centers[:, 1]), []
    for _ in range(draws):
        truth = start * np.exp(from_the_prior(grid, 0.05, generator))
        times = first_arrivals(grid, truth, *ends)[0] + 1.5e-4 * generator.standard_normal(len(shots))
        options = {"sigma": 1.5e-4, "grid": grid, "start": start, "prior": priors.smoothness(grid)}
        with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
            fit = xinv.invert_first_arrivals(Survey(*ends, times, None, ("x", "z")), **options)
        shares.append(share_within(fit, truth))
    return np.mean(shares)


def shares(draws=30):
    rows = []
    for name, make in PROBLEMS.items():
        problem, row = make(), {"Problem": name}
        for setting in SETTINGS:
            if setting == "counts" and (problem.G < 0).sum():
                row[setting] = "-"
                continue
            share, refused = coverage(problem, setting, draws // 3 if setting == "bounds" else draws)
            row[setting] = f"{share:.0%}" + (f" ({refused} refused)" if refused else "")
        rows.append(row)
    rows.append(dict.fromkeys(rows[0], "-") | {"Problem": "A refraction line", "stated": f"{along_a_line(draws):.0%}"})
    table(f"The share of cells within the 95% interval, in {draws} draws", rows)


def cost():
    generator = np.random.default_rng(0)
    wells = problems.crosswell(64, 100)
    cases = {"10,000 rays": (wells.G, wells.d, wells.sigma, priors.smoothness(wells.grid), wells.model.mean())}
    grid, G, model, noise = rays(masked=False)
    sigma = noise * np.std(G @ model)
    d = G @ model + sigma * generator.standard_normal(G.shape[0])
    cases["200,000 rays through 100³ cells"] = G, d, sigma, priors.smoothness(grid), 0.0
    for width, reach in ((1.0, 1), (2.0, 4), (5.0, 10)):
        grid, G, image, noise = deblurring(300, width, reach)
        d = G @ image + noise * generator.standard_normal(grid.size)
        cases[f"300² pixels, a blur of {2 * reach + 1}²"] = G, d, noise, priors.smoothness(grid), 0.0
    if DATA.is_dir():
        G, L = (xinv.read_matrix(DATA / "australia" / f"{name}.npz") for name in "GL")
        paths = np.genfromtxt(DATA / "australia" / "paths.csv", delimiter=",", names=True)
        cases["Australia"] = G, paths["slowness"], paths["sigma"], priors.roughness(L), paths["slowness"].mean()
    rows = []
    for name, (G, d, sigma, prior, reference) in cases.items():
        row = {"Case": name}
        for rule in ("chi2", "evidence"):
            started = time.perf_counter()
            fit = xinv.invert(G, d, sigma=sigma, prior=prior, reference=reference, damp=rule)
            seconds = time.perf_counter() - started
            row |= {
                f"{rule}: damping": figure(fit.damp),
                f"{rule}: products": fit.products,
                f"{rule}: s": figure(seconds),
            }
        rows.append(row | {"Ratio of products": figure(row["evidence: products"] / row["chi2: products"])})
    table("The evidence beside chi-square", rows)

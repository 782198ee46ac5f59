"""`invert` with a smoothness prior beside LSQR on the stacked system, which is what its choice of route must match."""

import numpy as np
import scipy.sparse

import xinv
from benchmarks.measure import figure, side_by_side, table
from benchmarks.problems import survey
from xinv.tomography import Grid, ray_matrix


def deblurring(side, width=2.0, reach=4, noise=0.01):
    """A Gaussian blur of an image with smooth parts and sharp edges."""
    offsets = np.arange(-reach, reach + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    line = scipy.sparse.diags_array(list(taps / taps.sum()), offsets=list(offsets), shape=(side, side))
    grid = Grid(*[np.arange(side + 1)] * 2)
    x, y = grid.centers.T / side
    image = np.sin(7 * x) * np.cos(5 * y) + (np.hypot(x - 0.4, y - 0.6) < 0.2) + (np.abs(x - y) < 0.03)
    return grid, scipy.sparse.kron(line, line, format="csr"), image, noise


def rays(masked):
    grid, sources, receivers = survey(200_000, 100, 3)
    G, inside = ray_matrix(grid, sources, receivers), np.linalg.norm(grid.centers - 50, axis=1) < 60
    if masked:
        grid, G = Grid(*grid.edges, mask=inside.reshape(grid.shape)), G[:, inside]
    return grid, G, np.prod(np.sin(grid.centers / [9, 13, 17]), axis=1), 0.05


def differences(grid):
    cells = grid.unravel(np.arange(grid.size))
    pairs = np.hstack([[np.delete(cells, end, axis).ravel() for end in (-1, 0)] for axis in range(grid.ndim)]).T
    pairs = pairs[np.isfinite(pairs).all(axis=1)].astype(np.int32)
    rows = np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), np.arange(0, pairs.size + 1, 2, np.int32)
    return scipy.sparse.csr_array(rows, shape=(len(pairs), grid.size))


def compared(name, grid, G, model, noise, rounds=3):
    """All get a prepared G. The peer is handed L, and ours builds it."""
    G, L, found = xinv.asoperator(G), differences(grid), {}
    exact = G @ model
    sigma = noise * exact.std()
    d = exact + sigma * np.random.default_rng(0).standard_normal(len(exact))

    def invert(key, damp):
        fit = xinv.invert(G, d, sigma=sigma, prior=xinv.priors.smoothness(grid), damp=damp)
        found[key] = fit.damp, fit.products, fit.model

    def peer():
        result = xinv.lsqr(xinv.vstack([G / sigma, damp * L]), np.pad(d / sigma, (0, L.shape[0])))
        found["lsqr"] = damp, result.products, result.x

    invert("chi2", "chi2")
    damp = found["chi2"][0]
    seconds = side_by_side(
        {"lsqr": peer, "given": lambda: invert("given", damp), "chi2": lambda: invert("chi2", "chi2")}, rounds
    )
    for key in ("given", "chi2"):
        np.testing.assert_allclose(found[key][2], found["lsqr"][2], atol=1e-3)
    row = {"Problem": name, "lsqr, s": figure(seconds["lsqr"]), "Products": found["lsqr"][1]}
    for key, label in (("given", "invert at that damping"), ("chi2", 'invert, "chi2"')):
        row[label] = f"{seconds[key] / seconds['lsqr']:.2f}x, {found[key][1]} products"
    return row


def ratios():
    rows = [compared(f"Deblurring, {side}x{side}", *deblurring(side)) for side in (300, 512)]
    rows += [
        compared(f"Deblurring, 300x300, blur of {2 * reach + 1}x{2 * reach + 1}", *deblurring(300, width, reach))
        for width, reach in ((1.0, 1), (5.0, 10))
    ]
    rows += [compared("rays3d" + ", masked" * masked, *rays(masked)) for masked in (False, True)]
    table("invert with smoothness(grid), as a multiple of the time of lsqr on the stacked system", rows)

"""The default call beside the script that an expert would write: ``python -m benchmarks.experts [word ...]``.

Both sides start from the plain arrays. A peer without a stopping rule is stopped at 1e-4 of the least objective.
"""

import sys
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy import fft

import xinv
from benchmarks import imaging, maule
from benchmarks.measure import figure, side_by_side, table
from benchmarks.problems import DATA
from xinv import priors, tomography

ACCURACY = 1e-4


def dense(rows, columns, condition):
    generator = np.random.default_rng(0)
    side = min(rows, columns)
    rotation = np.linalg.qr(generator.standard_normal((side, side)))[0]
    G = generator.standard_normal((max(rows, columns), side)) @ (
        np.geomspace(1, 1 / condition, side)[:, None] * rotation
    )
    G = G if rows >= columns else np.ascontiguousarray(G.T)
    exact = G @ generator.standard_normal(columns)
    return G, exact + 0.01 * exact.std() * generator.standard_normal(rows), 0.01 * exact.std()


def ridge():
    G, d, _ = dense(20_000, 800, 1e3)

    def peer():
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(G.T @ G + np.eye(800)), G.T @ d)

    return "Cholesky of the Gram matrix", peer, partial(xinv.invert, G, d, damp=1.0)


def wide():
    G, d, sigma = dense(1638, 16_000, 1e3)

    def peer():
        values, axes = np.linalg.eigh(G @ G.T)
        parts = axes.T @ d
        log = scipy.optimize.brentq(lambda t: np.sum((parts / (1 + values / np.exp(t)) / sigma) ** 2) - len(d), -20, 20)
        return G.T @ (axes @ (parts / (values + np.exp(log))))

    return "eigh of G G'", peer, partial(xinv.invert, G, d, sigma=sigma, damp="chi2")


def gridding(side=200, count=18_000):
    """Bilinear interpolation at clustered places, under second differences."""
    generator = np.random.default_rng(0)
    places = (side - 1) * generator.beta(0.7, 2, (count, 2))
    cells, shares = places.astype(int), places % 1
    corners = [(i, j) for i in (0, 1) for j in (0, 1)]
    values = np.column_stack([np.prod(np.where(corner, shares, 1 - shares), axis=1) for corner in corners])
    columns = np.column_stack([(cells + corner) @ [side, 1] for corner in corners])
    G = scipy.sparse.csr_array((values.ravel(), columns.ravel(), 4 * np.arange(count + 1)), shape=(count, side**2))
    d = np.prod(np.sin(places / [17, 29]), axis=1) + 0.05 * generator.standard_normal(count)

    def peer():
        second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(side - 2, side))
        H = G.T @ G + 4 * scipy.sparse.kronsum(second.T @ second, second.T @ second)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(H), **options).solve(G.T @ d)

    def ours():
        return xinv.invert(G, d, prior=priors.smoothness((side, side), "second"), damp=2)

    return "SuperLU on the normal equations", peer, ours


def gravity():
    survey = maule.Survey()
    return "SimPEG", survey.by_simpeg, survey.by_xinv


def stopped_in_time(iterates, objective, least, most):
    """The steps after which an endless iteration is within reach of the least objective."""
    for count, x in zip(range(1, most), iterates, strict=False):
        if objective(x) <= (1 + ACCURACY) * least:
            return count
    return most


def run(iterates, steps):
    return next(x for count, x in enumerate(iterates, 1) if count == steps)


def deblurring(side=256, damp=10.0):
    psf, blurred, sigma = imaging.blurred_picture(side)
    kernel = np.roll(np.pad(psf, (0, side - len(psf))), -(len(psf) // 2), (0, 1))
    gains = fft.rfft2(kernel)

    def jumps(x):
        return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])

    def objective(x):
        misfit = np.sum((fft.irfft2(gains * fft.rfft2(x)) - blurred) ** 2) / sigma**2
        return misfit + damp * np.hypot(*jumps(x)).sum()

    def admm(penalty):
        """Periodic differences are split off, and those across the edge cost nothing, so the objective is ours."""
        waves = 4 * np.sin(np.pi * fft.fftfreq(side))[:, None] ** 2 + 4 * np.sin(np.pi * fft.rfftfreq(side)) ** 2
        inverse = 1 / (2 * abs(gains / sigma) ** 2 + penalty * waves)
        right = 2 * gains.conj() * fft.rfft2(blurred) / sigma**2
        z, u = np.zeros((2, 2, side, side))
        while True:
            w = z - u
            x = fft.irfft2(
                inverse * (right + penalty * fft.rfft2(np.roll(w[0], 1, 0) + np.roll(w[1], 1, 1) - w[0] - w[1]))
            )
            yield x
            v = 1.8 * np.stack([np.roll(x, -1, 0) - x, np.roll(x, -1, 1) - x]) - 0.8 * z + u
            u = v.copy()
            u[0, -1] = u[1, :, -1] = 0
            u /= np.maximum(np.sqrt(u[0] ** 2 + u[1] ** 2) * (penalty / damp), 1)
            z = v - u

    def ours(**options):
        G = xinv.convolution(psf, (side, side), boundary="periodic")
        return xinv.invert(G, blurred, sigma=sigma, prior=priors.total_variation((side, side)), damp=damp, **options)

    least = objective(run(admm(100 * damp), 2000))
    steps, penalty = min((stopped_in_time(admm(f * damp), objective, least, 1000), f * damp) for f in (10, 30, 100))
    return f"ADMM by FFT, {steps} steps", lambda: run(admm(penalty), steps), ours, lambda x: objective(x) / least - 1


def mri(damp=0.006):
    import pywt

    forward, adjoint, d, shape = imaging.brain(DATA)
    slices = pywt.coeffs_to_array(pywt.wavedec2(np.zeros(shape), "db4", "periodization", 4))[1]

    def analysis(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x, "db4", "periodization", 4))[0]

    def objective(x):
        return np.sum(abs(forward(x) - d) ** 2, dtype=float) + damp * abs(analysis(x)).sum(dtype=float)

    def fista():
        """The coils' squares add up to one, so the step is known."""
        x = v = np.zeros(shape, np.complex64)
        t = 1.0
        while True:
            c = analysis(v - adjoint(forward(v) - d))
            c *= np.maximum(1 - damp / 2 / np.maximum(abs(c), 1e-30), 0)
            earlier, x = x, pywt.waverec2(pywt.array_to_coeffs(c, slices, "wavedec2"), "db4", "periodization")
            yield x
            before, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
            v = x + (before - 1) / t * (x - earlier)

    def ours():
        G = xinv.FunctionOperator((len(d), np.prod(shape)), forward, adjoint, np.complex64, model_shape=shape)
        return xinv.invert(G, d, prior=priors.sparsity(xinv.wavelets(shape)), damp=damp)

    least = objective(run(fista(), 600))
    steps = stopped_in_time(fista(), objective, least, 600)
    return f"FISTA, {steps} steps", lambda: run(fista(), steps), ours, lambda x: objective(x.reshape(shape)) / least - 1


def tooth_by_variation():
    """The peer is the same call from zero and under the diagonal metric, as in release 0.2."""
    from unittest import mock

    angles, sinogram, sigma = imaging.tooth(DATA, binning=2)
    grid = tomography.Grid(*[np.arange(297)] * 2)

    def ours():
        G = tomography.scan_operator(grid, angles, 296)
        return xinv.invert(G, sinogram, sigma=sigma, prior=priors.total_variation(grid), bounds=(0, None), damp=500)

    def peer():
        with (
            mock.patch("xinv._minimise.symbols.above_rays", return_value=None),
            mock.patch("xinv._minimise.primal_dual_path.first_picture", return_value=None),
        ):
            return ours().model

    return "Ours without the filter and fbp", peer, ours


def tooth_by_fbp():
    import astra

    angles, sinogram, _ = imaging.tooth(DATA, binning=1)

    def peer():
        volume = astra.create_vol_geom(592, 592)
        projections = astra.create_proj_geom("parallel", 1.0, 592, angles)
        settings = astra.astra_dict("FBP")
        settings["ProjectorId"] = astra.create_projector("linear", projections, volume)
        settings["ProjectionDataId"] = astra.data2d.create("-sino", projections, sinogram)
        settings["ReconstructionDataId"] = astra.data2d.create("-vol", volume)
        astra.algorithm.run(astra.algorithm.create(settings))
        return astra.data2d.get(settings["ReconstructionDataId"])[::-1].T

    def ours():
        return tomography.fbp(tomography.scan_operator(tomography.Grid(*[np.arange(593)] * 2), angles, 592), sinogram)

    return "ASTRA's on the CPU", peer, ours


def rays_from_all_round(count=300_000, side=128):
    """The peer is our own Krylov run."""
    generator = np.random.default_rng(0)
    walls = generator.uniform(0, 4, (2, count))
    walls[1] = (np.floor(walls[0]) + generator.uniform(1, 4, count)) % 4
    corners = side * np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
    ends = np.stack([np.interp(walls, np.arange(5), along) for along in corners], axis=2)
    grid = tomography.Grid(*[np.arange(side + 1)] * 2)
    G = tomography.ray_operator(grid, *ends)
    exact = G @ (np.prod(np.sin(grid.centers / [5, 7]), axis=1) + (np.hypot(*(grid.centers - 50).T) < 20))
    d = exact + 0.3 * generator.standard_normal(count)
    ours = partial(xinv.invert, G, d, sigma=0.3, prior=priors.smoothness(grid), damp=30)
    return f"Our Krylov run, {ours(method='krylov').products} products", lambda: ours(method="krylov").model, ours


CASES = {
    "Dense ridge, 20,000 x 800, at a given damping": ridge,
    'Dense and wide, 1,638 x 16,000, by "chi2"': wide,
    "Thin-plate gridding, 200²": gridding,
    "300,000 rays from all round, 128²": rays_from_all_round,
    "Total variation, periodic blur, 256²": deblurring,
}
ON_REAL_DATA = {
    "Maule, gravity on an octree": gravity,
    "MRI, db4": mri,
    "Tooth at 296², total variation": tooth_by_variation,
    "Tooth at 592², fbp": tooth_by_fbp,
}


def compared(name, case):
    label, peer, ours, *excess = case()
    found = {"ours": ours()}
    work = {"ours": lambda: found.update(ours=ours()), "peer": lambda: found.update(peer=peer())}
    seconds = side_by_side(work, 1 if case in (gravity, tooth_by_variation) else 5)
    fit = found["ours"]
    model = getattr(fit, "model", fit)
    difference = np.linalg.norm(model.ravel() - found["peer"].ravel()) / np.linalg.norm(model)
    return {
        "Case": name,
        "xinv, s": figure(seconds["ours"]),
        "Method": f"{fit.method}, {fit.products} products" if isinstance(fit, xinv.Fit) else "",
        "Peer": label,
        "Peer, s": figure(seconds["peer"]),
        "Ratio": f"{seconds['peer'] / seconds['ours']:.2f}",
        "Models differ by": f"{difference:.0e}",
        "Above the least objective": f"{excess[0](model):.0e}" if excess else "",
    }


def beside_scripts(words=()):
    cases = CASES | (ON_REAL_DATA if DATA.is_dir() else {})
    chosen = {name: case for name, case in cases.items() if not words or any(word in name for word in words)}
    table("The default call beside an expert's script", [compared(name, case) for name, case in chosen.items()])


if __name__ == "__main__":
    beside_scripts(sys.argv[1:])

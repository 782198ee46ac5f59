import itertools
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest

import xinv
from libraries import host
from optional import given, st
from xinv import tomography
from xinv.tomography import Grid, SphericalGrid, hit_count, ray_density, scan_rays

# The awkward surveys have rays that leave their grids.
ray_operator, ray_matrix = (partial(make, clip=True) for make in (tomography.ray_operator, tomography.ray_matrix))


def awkward_survey(shape, seed, spacing="even", masked=False, rays=200, unit=1.0):
    """Ends lie anywhere, on walls, at corners and outside; some rays follow a wall, or nearly do."""
    generator = np.random.default_rng(seed)
    widths = {
        "even": np.ones,
        "random": lambda cells: 0.1 + generator.random(cells),
        "graded": lambda cells: np.geomspace(1, 1000, cells),
    }[spacing]
    edges = [unit * 0.1 * (3 + np.append(0, np.cumsum(widths(cells))))[:: generator.choice([1, -1])] for cells in shape]
    mask = generator.random(shape) < 0.7
    mask.flat[0] = True
    anywhere = np.stack([along.min() + np.ptp(along) * generator.uniform(-0.2, 1.2, (2, rays)) for along in edges], -1)
    on_walls = np.stack([generator.choice(along, (2, rays)) for along in edges], -1)
    sources, receivers = np.where(
        generator.random(anywhere.shape) < generator.random((rays, 1)) * 2, on_walls, anywhere
    )
    tilt = 1 + generator.choice([0, 0, 2e-16, -1e-15, 1e-12], sources.shape)
    receivers = np.where(generator.random(sources.shape) < 0.2, sources * tilt, receivers)
    return Grid(*edges, mask=mask if masked else None), sources, receivers


def assert_close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(host(found), expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))


def both(*survey):
    refusals = []
    for make in (tomography.ray_operator, tomography.ray_matrix):
        try:
            make(*survey)
        except ValueError as refusal:
            refusals.append(str(refusal))
    assert not refusals or refusals == [refusals[0]] * 2
    return ray_operator(*survey), ray_matrix(*survey)


@given(
    shape=st.lists(st.integers(1, 12), min_size=1, max_size=3),
    seed=st.integers(0, 10_000),
    spacing=st.sampled_from(["even", "random", "graded"]),
    masked=st.booleans(),
    rays=st.sampled_from([5, 600]),
    unit=st.sampled_from([1.0, 1e-120, 1e100]),
)
def test_it_is_the_matrix(shape, seed, spacing, masked, rays, unit):
    G, matrix = both(*awkward_survey(shape, seed, spacing, masked, rays, unit))
    generator = np.random.default_rng(seed)
    x, y = generator.standard_normal(G.shape[1]), generator.standard_normal(G.shape[0])
    assert_close(G @ x, matrix @ x)
    assert_close(G.T @ y, matrix.T @ y)
    assert abs(y @ (G @ x) - x @ (G.T @ y)) <= 1e-13 * np.linalg.norm(G @ x / unit) * np.linalg.norm(y) * unit
    assert not (G.T @ y)[hit_count(matrix) == 0].any()
    assert not (G @ x)[np.diff(matrix.indptr) == 0].any()


@pytest.mark.parametrize(("shape", "masked"), list(itertools.product([(9,), (13, 7), (5, 6, 7)], [False, True])))
@pytest.mark.parametrize("spacing", ["even", "random"])
def test_what_it_knows_of_its_columns(shape, masked, spacing):
    grid, sources, receivers = awkward_survey(shape, 1, spacing, masked, rays=60)
    receivers = np.where(np.isclose(sources, receivers), sources, receivers)
    G, matrix = both(grid, sources, receivers)
    np.testing.assert_array_equal(hit_count(G), hit_count(matrix))
    assert_close(ray_density(G, grid), ray_density(matrix, grid))
    scalings = [xinv.preconditioners.column_scaling(A) @ np.ones(grid.size) for A in (G, matrix)]
    np.testing.assert_allclose(*scalings, rtol=1e-9)


@pytest.mark.parametrize("axes", [2, 3])
def test_rays_through_every_corner(axes):
    edges = np.linspace(0, 0.7, 7)
    corners = np.array(list(itertools.product(edges[::2], repeat=axes)))
    G, matrix = both(
        Grid(*[edges] * axes), np.repeat(corners, len(corners), axis=0), np.tile(corners, (len(corners), 1))
    )
    assert_close(G @ np.eye(G.shape[1]), matrix.toarray())
    np.testing.assert_array_equal(hit_count(G), hit_count(matrix))


@pytest.mark.parametrize(
    ("shape", "spacing", "masked"),
    [
        ((9,), "random", False),
        ((70, 33), "even", False),
        ((13, 40), "random", True),
        ((5, 36, 7), "even", True),
        ((6, 5, 4), "graded", False),
    ],
)
@pytest.mark.parametrize(("dtype", "columns"), [(float, ()), (float, (3,)), (complex, ()), (complex, (40,))])
def test_on_every_library(lib, shape, spacing, masked, dtype, columns):
    grid, *ends = awkward_survey(shape, 2, spacing, masked)
    G, matrix = ray_operator(grid, *ends, device="cuda" if lib.name == "cupy" else None), ray_matrix(grid, *ends)
    for A, reference in ((G, matrix), (G.H, matrix.T)):
        real, imaginary = np.random.default_rng(0).standard_normal((2, A.shape[1], *columns))
        x = real + 1j * imaginary if dtype is complex else real
        found = A @ lib.array(x)
        assert type(found) is type(lib.array(x))
        assert_close(found, reference @ x)
        np.testing.assert_array_equal(host(A @ lib.array(x)), host(found))


def test_solves_and_inversions_on_every_library(lib):
    grid, *ends = awkward_survey((6, 7), 3, rays=150)
    G, dense = (
        ray_operator(grid, *ends, device="cuda" if lib.name == "cupy" else None),
        ray_matrix(grid, *ends).toarray(),
    )
    d, sigma = np.random.default_rng(0).standard_normal((150, 2)) * [1, 1e-30], np.linspace(1, 3, 150)
    expected = np.linalg.solve(dense.T @ dense + 0.25 * np.eye(42), dense.T @ d)
    assert_close(host(xinv.lsqr(G, lib.array(d), damp=0.5, rtol=1e-12).x) * [1, 1e30], expected * [1, 1e30], 1e-9)
    fit = xinv.invert(G, lib.array(d[:, 0]), sigma=lib.array(sigma), damp=0.5)
    covariance = np.linalg.inv(dense.T @ (dense / sigma[:, None] ** 2) + 0.25 * np.eye(42))
    assert_close(fit.model, covariance @ dense.T @ (d[:, 0] / sigma**2), 1e-5)
    assert_close(xinv.posterior_std(fit).value, covariance.diagonal() ** 0.5, 1e-9)


def test_single_precision(lib):
    grid, *ends = awkward_survey((6, 7), 3, masked=True)
    G, matrix = ray_operator(grid, *ends, dtype=np.float32), ray_matrix(grid, *ends)
    x = np.linspace(1, 2, grid.size, dtype=np.float32)
    G = xinv.asoperator(G, device="cuda") if lib.name == "cupy" else G
    found = host(G.T @ (G @ lib.array(x)))
    assert found.dtype == np.float32
    assert_close(found, matrix.T @ (matrix @ x), 1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_datum_that_is_not_finite_shows(lib, bad):
    grid, *ends = awkward_survey((6, 7), 3)
    y = np.ones((200, 2))
    y[5, 1] = bad
    found = host(ray_operator(grid, *ends, device="cuda" if lib.name == "cupy" else None).T @ lib.array(y))
    assert np.isfinite(found).all(axis=0).tolist() == [True, False]


@pytest.mark.parametrize("is_masked", [False, True])
def test_sirt_leaves_alone_idle_rays_and_cells(is_masked):
    grid, *ends = awkward_survey((20, 20), 4, "random", rays=30)
    mask = np.add.outer(range(20), np.arange(20) * 3) % 60 < 12
    G, matrix = both(Grid(*grid.edges, mask=mask if is_masked else None), *ends)
    b = matrix @ np.linspace(1, 2, G.shape[1]) + 0.01
    found, expected = (xinv.sirt(A, b, rtol=0, maxiter=20).x for A in (G, matrix))
    assert (expected == 0).any()
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_bits_do_not_depend_on_the_threads():
    G, y, found = ray_operator(*awkward_survey((40, 50), 5, rays=20_000)), np.sin(np.arange(20_000)), []
    try:
        for threads in (1, 2, 5):
            xinv.set_num_threads(threads)
            found.append(G @ (G.T @ y))
    finally:
        xinv.set_num_threads(None)
    found.append((copy := pickle.loads(pickle.dumps(G))) @ (copy.T @ y))
    assert all(np.array_equal(found[0], other) for other in found)


@pytest.mark.parametrize("axes", [2, 3])
def test_it_takes_100_bytes_a_ray_and_keeps_no_input(axes):
    grid, ends = Grid(*[np.arange(21)] * axes), np.random.default_rng(0).uniform(0, 20, (2, 100_000, axes))
    lengths = np.linalg.norm(ends[0] - ends[1], axis=1)
    ray_operator(grid, *ends[:, :10])
    tracemalloc.start()
    G = ray_operator(grid, *ends)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 100_000
    ends[:] = 0
    assert_close(G @ np.ones(grid.size), lengths)


def test_far_from_the_origin_and_from_the_grid():
    grid = Grid(np.linspace(5e5, 5e5 + 10, 34), np.linspace(6.1e6, 6.1e6 + 7, 24))
    sources, receivers = np.random.default_rng(0).uniform(-5, 15, (2, 500, 2)) + np.array([5e5, 6.1e6])
    G, matrix = both(grid, sources + 100 * (sources - receivers), receivers)
    assert_close(G @ np.eye(grid.size), matrix.toarray())


def test_no_rays_and_bad_input():
    grid = Grid([0, 1, 2], [0, 1])
    assert (ray_operator(grid, np.empty((0, 2)), np.empty((0, 2))).T @ np.empty(0)).tolist() == [0, 0]
    assert (ray_operator(grid, [[5, 5]], [[6, 6]]) @ [1, 1]).tolist() == [0]
    with pytest.raises(TypeError, match="use ray_matrix"):
        ray_operator(SphericalGrid([0, 1], [0, 1]), [[0, 0]], [[1, 1]])
    with pytest.raises(ValueError, match=r"receivers\[0, 1\] is nan"):
        ray_operator(grid, [[0, 0]], [[1, np.nan]])


@pytest.mark.parametrize(("axes", "source"), list(itertools.product([2, 3], [None, 5.0])))
def test_a_scan_of_a_ball(axes, source):
    """A line at a distance h from the centre of a ball has the chord 2 sqrt(r^2 - h^2)."""
    grid, ball = Grid(*[np.linspace(9, 11, 81)] * axes), np.array([0.3, -0.2, 0.1])
    angles, across, along = np.radians([0, 30, 90, 200]), np.linspace(-3, 3, 25), np.array([-0.2, 0.3])
    ends = scan_rays(
        grid, angles, (across, along) if axes == 3 else across, source_distance=source, detector_distance=2
    )
    found = tomography.ray_operator(grid, *ends) @ (np.linalg.norm(grid.centers - 10 - ball[:axes], axis=1) < 0.6)
    a, v, u = np.meshgrid(angles, along if axes == 3 else [0.0], across, indexing="ij")
    beam = np.stack([-np.sin(a), np.cos(a), 0 * a], -1)
    pixels = np.stack([u * np.cos(a), u * np.sin(a), v], -1) + 2 * beam
    directions = beam if source is None else pixels + source * beam
    offsets = np.cross(pixels - ball * [1, 1, axes == 3], directions)
    squares = (offsets**2).sum(-1).ravel() / (directions**2).sum(-1).ravel()
    half_diagonal = 0.0125 * axes**0.5
    least, most = (2 * np.sqrt(np.maximum((0.6 + side * half_diagonal) ** 2 - squares, 0)) for side in (-1, 1))
    assert least.any()
    assert ((least <= found + 1e-12) & (found <= most + 1e-12)).all()
    assert ray_matrix(grid, *ends).shape == (len(found), grid.size)


def test_a_scan_that_makes_no_sense():
    grid = Grid([0, 1], [0, 1])
    for degrees in (np.arange(180), np.linspace(-30, 30, 14), [0, 2, 4, 6], [90], np.linspace(80.5, 85.5, 9)):
        with pytest.raises(ValueError, match="must be in radians"):
            scan_rays(grid, degrees, [0])
    golden = np.pi * (3 - 5**0.5) * np.arange(100)
    assert len(scan_rays(grid, np.angle(np.exp(1j * golden)), [0])[0]) == 100
    with pytest.raises(ValueError, match="not their number"):
        scan_rays(grid, [0], 64)
    with pytest.raises(ValueError, match="pair of arrays"):
        scan_rays(Grid([0, 1], [0, 1], [0, 1]), [0], [0, 1])
    with pytest.raises(ValueError, match="source_distance must be positive"):
        scan_rays(grid, [0], [0], source_distance=0)

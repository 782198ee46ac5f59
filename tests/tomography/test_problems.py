"""The test problems, great circles, coverage and test patterns."""

import numpy as np
import pytest
import scipy.integrate

import xinv
from cases import Known, error
from libraries import host
from xinv import problems
from xinv.tomography import Grid, SphericalGrid, checkerboard, hit_count, ray_density, ray_matrix, spike

NAMES = ["gravity", "vsp", "crosswell", "xray", "shaw", "hilbert", "poisson"]
DEGREE = {"radius": 180 / np.pi}
GLOBE = SphericalGrid(np.linspace(-90, 90, 19), np.linspace(-180, 180, 25), **DEGREE)


@pytest.mark.parametrize("name", NAMES)
def test_the_errors_are_seeded_and_of_the_stated_size(name):
    make = getattr(problems, name)
    problem = make()
    assert problem.G.shape == (len(problem.d), problem.grid.size)
    white = (problem.d - problem.G @ problem.model) / problem.sigma
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / len(white))
    assert np.array_equal(make().d, problem.d)
    assert not np.array_equal(make(seed=1).d, problem.d)
    with pytest.raises(ValueError, match="at least 1"):
        make(0)


def test_shaw():
    known, G = Known("shaw-20"), problems.shaw(20).G
    for i, j in ((0, 0), (0, 19), (9, 10), (3, 7)):
        known.check(f"G_{i}_{j}", G[i, j])
    assert xinv.appraisal.diagnose(G).rank == known.expected["rank"]


def test_gravity_is_the_integral_over_each_prism():
    problem = problems.gravity(2, 4)
    pull = scipy.integrate.dblquad(lambda z, x: z / ((x - 1500) ** 2 + z**2), 500, 1000, 550, 1050)[0]
    assert problem.G[1, 3] == pytest.approx(2 * 6.6743e-11 * pull * 1e5, rel=1e-8)


def test_poisson_has_the_eigenvalues_of_the_stencil():
    line = 4 * 25 * np.sin(np.arange(1, 5) * np.pi / 10) ** 2
    expected = np.sort(np.add.outer(line, line).ravel())
    assert np.linalg.eigvalsh(problems.poisson(4).G.toarray()) == pytest.approx(expected)


def test_intensities_become_line_integrals():
    known = Known("xray-disc")
    known.check("I", problems.line_integrals(7 * (1 - known.expected["loss"]), 7))
    with pytest.raises(ValueError, match="intensity must be positive, but its entry 1"):
        problems.line_integrals([1, 0], 1)


@pytest.mark.parametrize(
    ("start", "end", "degrees"),
    [
        ((0, 175), (0, -165), 20),
        ((0, 175), (0, 195), 20),
        ((80, 45), (70, -135), 30),
        ((90, 0), (-45, 15), 135),
        ((10, 180), (-10, -180), 20),
        ((5, 5), (5, 5), 0),
        ((0, 0), (1e-7, 0), 1e-7),
    ],
)
def test_great_circles_across_the_date_line_and_the_poles(start, end, degrees):
    assert ray_matrix(GLOBE, [start], [end]).sum() == pytest.approx(degrees, rel=1e-8)


def test_a_ray_along_an_edge_counts_once_in_the_later_cell():
    image = GLOBE.unravel(ray_matrix(GLOBE, [(0, 15)], [(20, 15)]).toarray()[0])
    assert image[9:11, 13] == pytest.approx([10, 10])
    assert np.count_nonzero(image) == 2


@pytest.mark.parametrize("flipped", [False, True])
def test_great_circles_against_fine_sampling(flipped):
    step = -1 if flipped else 1
    grid = SphericalGrid(GLOBE.edges[0][::step], np.linspace(0, 360, 25)[::step], **DEGREE)
    ends = np.random.default_rng(0).normal(size=(2, 20, 3))
    ends /= np.linalg.norm(ends, axis=-1, keepdims=True)

    def degrees(v):
        return np.degrees([np.arcsin(v[..., 2].clip(-1, 1)), np.arctan2(v[..., 1], v[..., 0]) % (2 * np.pi)])

    G = ray_matrix(grid, degrees(ends[0]).T, degrees(ends[1]).T).toarray()
    for row, a, b in zip(G, *ends, strict=True):
        angle, t = np.arccos(a @ b), (np.arange(20_000)[:, None] + 0.5) / 20_000
        points = (np.sin((1 - t) * angle) * a + np.sin(t * angle) * b) / np.sin(angle)
        counts = np.histogram2d(*degrees(points), [edges[::step] for edges in grid.edges])[0][::step, ::step]
        assert row == pytest.approx(counts.ravel() * np.degrees(angle) / 20_000, abs=0.02)


def test_the_sphere_refuses_what_it_cannot_trace():
    assert GLOBE.volumes.sum() == pytest.approx(4 * np.pi * GLOBE.radius**2)
    with pytest.raises(ValueError, match="antipodes"):
        ray_matrix(GLOBE, [(10, 20)], [(-10, -160)])
    with pytest.raises(ValueError, match=r"receivers\[0\] has the latitude 120"):
        ray_matrix(GLOBE, [(10, 20)], [(120, 10)])
    leaving = SphericalGrid([-5, 5], [0, 10], **DEGREE), [(0, -10)], [(0, 4)]
    with pytest.raises(ValueError, match="outside"):
        ray_matrix(*leaving)
    inside = ray_matrix(*leaving, clip=True)
    assert inside.sum() == pytest.approx(4)


def test_coverage(lib):
    grid = Grid([0, 1, 3], [0, 1, 2])
    G = lib.sparse(ray_matrix(grid, [(0, 0.5), (0.5, 0)], [(3, 0.5), (0.5, 2)]).toarray())
    assert hit_count(G).tolist() == [2, 1, 1, 0]
    assert error(ray_density(G, grid), [2, 1, 1, 0]) < 1e-12


def test_patterns_follow_the_mask_and_the_order_of_the_edges():
    grid = Grid([3, 2, 1, 0], [0, 1, 2], mask=[[1, 1], [0, 1], [1, 1]])
    assert checkerboard(grid, (2, 1)).tolist() == [1, -1, -1, -1, 1]
    assert spike(grid, (0, 2)).tolist() == [0, 0, 0, 0, 1]
    assert spike(grid, (3, 0)).tolist() == [1, 0, 0, 0, 0]
    for point in ((1.5, 0.5), (4, 0)):
        with pytest.raises(ValueError, match="no cell"):
            spike(grid, point)


@pytest.mark.parametrize("latitudes", [np.linspace(-90, 90, 7), [-90, -20, 0, 30, 90]], ids=["even", "uneven"])
@pytest.mark.parametrize("length", [30.0, (40.0, 300.0)])
def test_a_covariance_goes_round_the_globe(lib, latitudes, length):
    grid = SphericalGrid(latitudes, np.linspace(-180, 180, 13))
    found = host(xinv.priors.exponential_covariance(grid, length) @ lib.array(np.eye(grid.size)))
    north, east = np.moveaxis(grid.centers[:, None] - grid.centers, 2, 0)
    chords, lengths = np.degrees(2 * np.sin(np.radians(east) / 2)), np.broadcast_to(length, 2)
    np.testing.assert_allclose(found, np.exp(-np.hypot(north / lengths[0], chords / lengths[1])), atol=1e-12)
    assert np.linalg.eigvalsh(found).min() > 0

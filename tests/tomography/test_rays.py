import itertools

import numpy as np
import pytest

from cases import Known
from optional import given, st
from xinv.tomography import Grid, ray_matrix

UNIT = Grid([0, 1, 2], [0, 1, 2])


def clipped_lengths(edges, start, end):
    """The segment clipped to each cell on its own."""
    lengths = []
    for cell in itertools.product(*(itertools.pairwise(along) for along in edges)):
        crossings = np.sort((np.array(cell) - start[:, None]) / (end - start)[:, None], axis=1)
        lengths.append(max(min(crossings[:, 1].min(), 1) - max(crossings[:, 0].max(), 0), 0))
    return np.array(lengths) * np.linalg.norm(end - start)


@given(shape=st.lists(st.integers(1, 6), min_size=1, max_size=3), seed=st.integers(0, 1000), masked=st.booleans())
def test_lengths_on_any_grid(shape, seed, masked):
    generator = np.random.default_rng(seed)
    edges = [np.sort(generator.random(cells + 1))[:: generator.choice([1, -1])] for cells in shape]
    mask = generator.random(shape) < (0.7 if masked else 2)
    mask.flat[0] = True
    sources, receivers = generator.random((2, 8, len(shape)))
    grid = Grid(*edges, mask=mask if masked else None)
    matrix = ray_matrix(grid, sources, receivers, clip=True)
    expected = np.array([clipped_lengths(edges, *ends) for ends in zip(sources, receivers, strict=True)])
    np.testing.assert_allclose(matrix.toarray(), expected[:, mask.ravel()], atol=1e-13)
    np.testing.assert_array_equal(matrix.toarray(), ray_matrix(grid, receivers, sources, clip=True).toarray())


@pytest.mark.parametrize("ends", [((1, 0), (1, 2)), ((2, 0), (2, 2)), ((0, 0), (2, 0)), ((0, 1), (2, 1))])
def test_along_an_edge(ends):
    there, back = ray_matrix(UNIT, ends, ends[::-1]).toarray()
    assert there.sum() == 2
    np.testing.assert_array_equal(there, back)


def test_along_the_edge_of_a_mask():
    grid = Grid([0, 1, 2], [0, 1, 2], [0, 1, 2], mask=np.arange(8).reshape(2, 2, 2) < 2)
    np.testing.assert_array_equal(ray_matrix(grid, [(1, 1, 0)], [(1, 1, 2)]).toarray(), [[1, 1]])


def test_through_a_corner_and_of_no_length():
    matrix = ray_matrix(UNIT, [(0, 2), (0.5, 0.5)], [(2, 0), (0.5, 0.5)])
    np.testing.assert_allclose(matrix.toarray(), [[0, 2**0.5, 2**0.5, 0], [0] * 4])
    assert matrix.nnz == 2


@pytest.mark.parametrize(("origin", "spacing"), [(0, 0.1), (6.1e6, 0.3), (0, 1e-150), (-7, 1e150)])
def test_rounding_leaves_no_slivers(origin, spacing):
    edges = origin + spacing * np.arange(51)
    matrix = ray_matrix(Grid(edges, 3 * edges), [(edges[0], 3 * edges[-1])], [(edges[-1], 3 * edges[0])])
    np.testing.assert_allclose(matrix.data, np.full(50, spacing * 10**0.5), rtol=1e-7)


def test_a_station_that_misses_the_border_by_rounding():
    assert ray_matrix(Grid([0, 0.3], [0, 1]), [(0.1 + 0.2, 0)], [(0.1 + 0.2, 1)]).sum() == 1


def test_rays_outside():
    ends = [(0, 0), (-1, 0.5), (5, 5), (-1, 1)], [(1, 0), (1.5, 0.5), (6, 7), (1, -1)]
    with pytest.raises(ValueError, match=r"3 of 4 rays.*first is ray 1.*clip=True"):
        ray_matrix(UNIT, *ends)
    with pytest.raises(ValueError, match="3 of 4 rays"):
        ray_matrix(UNIT, paths=np.stack(ends, axis=1))
    matrix = ray_matrix(UNIT, *ends, clip=True)
    np.testing.assert_allclose(matrix.toarray(), [[1, 0, 0, 0], [1, 0, 0.5, 0], [0] * 4, [0] * 4])


def test_polylines_add_their_segments():
    paths = [[(0, 0.5), (2, 0.5), (2, 0.5), (0.5, 0.5)], np.array([(0.5, 0), (0.5, 2)])]
    matrix = ray_matrix(UNIT, paths=paths)
    np.testing.assert_allclose(matrix.toarray(), [[1.5, 0, 2, 0], [1, 1, 0, 0]])
    assert matrix.nnz == 4


def test_no_rays():
    assert ray_matrix(UNIT, np.empty((0, 2)), np.empty((0, 2))).shape == ray_matrix(UNIT, paths=[]).shape == (0, 4)


def test_the_textbook_survey():
    sources = [*((0, j + 0.5) for j in range(3)), *((i + 0.5, 0) for i in range(3)), (0, 0), (2, 2)]
    receivers = [*((3, j + 0.5) for j in range(3)), *((i + 0.5, 3) for i in range(3)), (3, 3), (3, 3)]
    matrix = ray_matrix(Grid(range(4), range(4)), sources, receivers)
    np.testing.assert_allclose(matrix.toarray(), Known("tomography-3x3")["A"], atol=1e-15)


def test_the_crosshole_survey(data):
    picks = np.genfromtxt(data / "arrenaes" / "picks.csv", delimiter=",", skip_header=1)
    matrix = ray_matrix(Grid(np.linspace(0, 5, 21), np.linspace(0.875, 12.125, 46)), picks[:, :2], picks[:, 2:4])
    assert matrix.shape == (702, 900)
    assert matrix.sum() == pytest.approx(3976.990291, abs=1e-6)


def test_cells_are_numbered_in_c_order():
    grid = Grid([0, 2, 3], [4, 3, 0])
    np.testing.assert_array_equal(grid.centers, [(1, 3.5), (1, 1.5), (2.5, 3.5), (2.5, 1.5)])
    np.testing.assert_array_equal(grid.volumes, [2, 6, 1, 3])


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (lambda: Grid([0, 1], [0, 1, 1]), ValueError, r"edges1\[2\] is 1"),
        (lambda: Grid([0, 2, 1], [0, 1]), ValueError, "edges0 must ascend or descend"),
        (lambda: Grid([0], [0, 1]), ValueError, "at least two edges"),
        (lambda: Grid([0, np.nan], [0, 1]), ValueError, "edges0 must be finite"),
        (lambda: Grid([0, 1], [0, 1], mask=[True]), ValueError, "mask must have the grid's shape"),
        (lambda: Grid([0, 1], [0, 1], mask=[[0.5]]), ValueError, "mask must be boolean"),
        (lambda: ray_matrix(UNIT, [(0, 0, 0)], [(1, 1, 1)]), ValueError, r"sources must have shape \(n, 2\)"),
        (lambda: ray_matrix(UNIT, [(0, 0)], [(1, 1), (2, 2)]), ValueError, "receivers has 2"),
        (lambda: ray_matrix(UNIT, [(0, 0)], [(1, np.inf)]), ValueError, r"receivers\[0, 1\] is inf"),
        (lambda: ray_matrix(UNIT, [(0, 0)]), TypeError, "either"),
        (lambda: ray_matrix(UNIT, paths=[[(0, 0)]]), ValueError, r"paths\[0\] must have at least two"),
    ],
)
def test_bad_input(build, kind, message):
    with pytest.raises(kind, match=message):
        build()

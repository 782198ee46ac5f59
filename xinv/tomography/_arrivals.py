"""First arrivals along bent rays."""

from typing import Any

from xinv._geometry.tracer import Tracer
from xinv.tomography._grid import Grid
from xinv.tomography._rays import checked_pairs
from xinv.tomography._sphere import SphericalGrid


def first_arrivals(
    grid: Grid, slowness: Any, sources: Any, receivers: Any, *, source_gradients: bool = False
) -> tuple[Any, ...]:
    """The least travel times through cells of constant slowness, and the lengths of their rays in the cells.

    Rays bend at the walls, and run along them as head waves. They never cross a masked cell. A sensor within two cells
    of the unmasked ones, or half a cell of the grid, is joined to the nearest, whose slowness then reaches out to it.

    Parameters
    ----------
    grid : Grid
        Of two or three axes.
    slowness : float or array
        A positive value for each cell in the model, flat or in the grid's shape.
    sources, receivers : array of shape (rays, axes)
        The two ends of each ray. The work grows with the distinct points of whichever has fewer.
    source_gradients : bool, default False
        Also return the derivatives that locate an earthquake.

    Returns
    -------
    times : numpy.ndarray of shape (rays,)
    G : scipy.sparse.csr_array
        ``G @ slowness`` equals the times. By Fermat's principle it is also their Jacobian.
    slopes : numpy.ndarray of shape (rays, axes)
        With `source_gradients`: the derivative of each time in its source's position.

    Raises
    ------
    ValueError
        If a slowness is not positive, or no path joins a ray's ends. The message has the index.

    Examples
    --------
    >>> from xinv.tomography import Grid, first_arrivals
    >>> grid = Grid([0, 50, 100], [0, 10, 20])
    >>> times, G = first_arrivals(grid, [1, 0.6, 1, 0.6], [[0, 0], [0, 0]], [[20, 0], [100, 0]])
    >>> times.round(2)  # A direct wave, and a head wave.
    array([20., 76.])
    >>> first_arrivals(grid, 2, [[0, 0]], [[8, 6]], source_gradients=True)[2].round(6)
    array([[-1.6, -1.2]])
    """
    if not isinstance(grid, Grid) or isinstance(grid, SphericalGrid) or grid.ndim < 2:
        raise TypeError(f"grid must be a Grid of two or three straight axes, not {grid!r}")
    arrivals = Tracer(grid, *checked_pairs(grid, sources, receivers)).trace(slowness)
    if source_gradients:
        return arrivals.times, arrivals.G, arrivals.source_gradients()
    return arrivals.times, arrivals.G

"""Fourier symbols that stand for ``K'K``, where an operator K acts about alike at every cell of a grid."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._core.random import stream
from xinv._objective.objective import Objective
from xinv._operators.binding import BoundOperator
from xinv._operators.convolution import Convolution
from xinv._operators.waves import Lattice, Waves, wrapped
from xinv_portable.arrays import to_numpy

_SHORTEST_SIDE = 16  # Cells. With fewer, an axis has too few waves to tell how rays see them.
_LONG_WAVES = 3.0  # Periods across the shortest side.
_SHORT_WAVES = 1.0  # Radians a cell. Shorter ones are seen as much by the cells' edges as by their values.
_SHELL = 1.5  # The factor within which the waves of one probe lie about their own wave number.
_ALONG_AN_AXIS = 0.97  # The cosine of the widest angle between that axis and a wave.
_OBLIQUE = 0.85  # The greatest cosine with any axis.
_MOST_SCATTER = 4.0  # Of the gains that the probes find, each over what rays from all round would give.
_BETWEEN_VIEWS = 0.4  # Radians a cell.
_LEAKAGE = 0.03  # Of the greatest gain.
_MOST_MISMATCH = 0.5  # Between a stencil's symbol and the operator itself, on a random vector.


class Symbol(NamedTuple):
    """``is_bound`` says that the filter with these gains is known to lie above ``K'K``, and close to it."""

    waves: Waves
    gains: HostArray
    is_bound: bool = False


def of_convolution(objective: Objective) -> Symbol | None:
    """That of the data, if their operator is a convolution. It takes no product."""
    A = objective.problem.A
    if not isinstance(A.local, Convolution) or A.range.ranks:
        return None
    power, is_exact = A.local.power()
    mean = greatest = 1.0
    if A.row_factors is not None:
        squares = A.row_factors**2
        total, greatest = A.range.numbers(A.range.sum(squares), A.range.max(squares))
        mean = total / A.shape[0]
    is_bound = is_exact and greatest < 2 * mean
    return Symbol(A.local.waves, np.ldexp(power, -2 * A.exponent) * (greatest if is_bound else mean), is_bound)


def above_convolution(objective: Objective) -> Symbol | None:
    """The same, raised so that a small multiple bounds it. An edge cuts a wave off, and so spreads it widely."""
    symbol = of_convolution(objective)
    if symbol is None or symbol.is_bound:
        return symbol
    return symbol._replace(gains=symbol.gains + _LEAKAGE * symbol.gains.max())


def lattice_of(objective: Objective) -> Lattice | None:
    """The grid of the unknowns, if the prior or the operator names one that is large enough for `of_rays`."""
    A = objective.problem.A
    shape = A.local.image_shapes().model
    lattice = objective.prior.lattice or (shape and Lattice(shape))
    if not lattice or lattice.size != A.shape[1] or len(lattice.shape) not in (2, 3):
        return None
    return lattice if min(lattice.shape) >= _SHORTEST_SIDE else None


def of_rays(objective: Objective) -> Symbol | None:
    """``c / |k|``, if probes show that the data see the waves as rays from all round do. Each takes one product."""
    lattice = lattice_of(objective)
    if lattice is None:
        return None
    A = objective.problem.A
    waves = Waves(lattice, is_periodic=False)
    radii = np.maximum(waves.radii(), 1.5 / max(lattice.shape))  # A constant acts as a wave of about twice the side.
    cosines = [along / radii for along in waves.wave_numbers()]
    long = 2 * np.pi * _LONG_WAVES / min(lattice.shape) / _SHELL
    is_short = np.abs(np.log(radii / _SHORT_WAVES)) < np.log(_SHELL)
    bands = [
        *(is_short & (along > _ALONG_AN_AXIS) for along in cosines),
        is_short & (reduce(np.maximum, cosines) < _OBLIQUE),
        np.abs(np.log(radii / long)) < np.log(_SHELL),
    ]
    filtered = waves.filter(A.ops)
    noise = A.domain.random(stream(0, "symbol of rays"), 1)[:, 0]
    ratios = []
    for band in bands:
        probe = filtered(A.domain.reals(band), noise)
        image = A.forward(probe)
        expected = A.domain.dot(probe, filtered(A.domain.reals(1 / radii), probe))
        ratios.append(A.ops.div(A.range.dot(image, image), expected))
    found = np.array(A.domain.numbers(*ratios))
    if not found.max() < _MOST_SCATTER * found.min():
        return None
    return Symbol(waves, np.exp(np.log(found).mean()) / radii)


def above_rays(objective: Objective) -> Symbol | None:
    """The same, but level for short waves. Those lie between the views, which see some of them far more than most."""
    symbol = of_rays(objective)
    return symbol and symbol._replace(gains=symbol.gains * np.maximum(symbol.waves.radii() / _BETWEEN_VIEWS, 1.0))


def of_stencil(K: BoundOperator, waves: Waves) -> Symbol | None:
    """From the response to one inner cell, if a random vector bears that out. It is for operators that are cheap."""
    space = K.domain
    shape, mask = waves.lattice
    inside = np.ones(shape, bool) if mask is None else mask
    centre = _inner_cell(waves.lattice)
    image = np.zeros(shape)
    image[centre] = 1
    response = np.zeros(shape)
    response[inside] = to_numpy(K.adjoint(K.forward(space.array(image[inside])))).real
    gains = _gains_of(response, centre, waves)
    noise = space.random(stream(0, "symbol of a stencil"), 1)[:, 0]
    exact: Array = K.adjoint(K.forward(noise))
    difference = waves.filter(K.ops)(space.reals(gains), noise) - exact
    mismatch, size = space.numbers(space.norm(difference), space.norm(exact))
    return Symbol(waves, gains) if mismatch <= _MOST_MISMATCH * size else None


def _inner_cell(lattice: Lattice) -> tuple[int, ...]:
    """The cell that is furthest from the edges and from masked cells."""
    from scipy.ndimage import distance_transform_cdt

    if lattice.mask is None:
        return tuple(side // 2 for side in lattice.shape)
    depths = distance_transform_cdt(np.pad(lattice.mask, 1))
    return tuple(int(place) - 1 for place in np.unravel_index(np.argmax(depths), depths.shape))


def _gains_of(response: HostArray, centre: tuple[int, ...], waves: Waves) -> HostArray:
    """The sum of each entry of the response times the cosines of its offsets, for each wave."""
    kept = [np.unique(places) for places in np.nonzero(np.abs(response) > 1e-6 * np.abs(response).max())]
    offsets = [places - middle for places, middle in zip(kept, centre, strict=True)]
    gains = response[np.ix_(*kept)]
    if waves.is_periodic:
        return waves.symbol_of(np.abs(np.fft.fftn(wrapped(gains, offsets, waves.periods))))
    for along, numbers in zip(offsets, waves.wave_numbers(), strict=True):
        gains = np.tensordot(gains, np.cos(np.outer(along, numbers)), (0, 0))
    return np.abs(gains)

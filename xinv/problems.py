"""Test problems, each with its operator, its true model and seeded noisy data."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.checks import host_reals, real_number, whole_number
from xinv._core.protocols import HostArray
from xinv.tomography import Grid, ray_matrix

__all__ = ["Synthetic", "crosswell", "gravity", "hilbert", "line_integrals", "poisson", "shaw", "vsp", "xray"]

_NEWTON = 6.6743e-11
_MILLIGAL = 1e-5


@dataclass(frozen=True, eq=False)
class Synthetic:
    """A problem whose answer is known: ``d`` is ``G @ model`` plus errors. All of it is on the host.

    Attributes
    ----------
    G : numpy.ndarray or scipy.sparse.csr_array
        The operator.
    model : numpy.ndarray
        The truth.
    d : numpy.ndarray
        The noisy data.
    sigma : float, numpy.ndarray or None
        The standard deviation of the errors, or None if there are none.
    grid : Grid
        The model's cells.
    sources, receivers : numpy.ndarray or None
        The ends of each ray, where there are rays.

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.shaw()
    >>> xinv.invert(problem.G, problem.d, sigma=problem.sigma, damp="gcv").converged
    True
    """

    G: Any = field(repr=False)
    model: HostArray = field(repr=False)
    d: HostArray = field(repr=False)
    sigma: Any = field(repr=False)
    grid: Grid
    sources: HostArray | None = field(default=None, repr=False)
    receivers: HostArray | None = field(default=None, repr=False)


def _observed(G: Any, model: HostArray, grid: Grid, noise: Any, seed: Any, *ends: HostArray) -> Synthetic:
    exact = G @ model
    sigma = real_number(noise, "noise") * float(np.sqrt(np.mean(exact**2)))
    errors = np.random.default_rng(whole_number(seed, "seed")).standard_normal(len(exact))
    return Synthetic(G, model, exact + sigma * errors, sigma or None, grid, *ends)


def _edges(start: float, stop: float, cells: Any, name: str = "cells", factor: int = 1) -> HostArray:
    return np.linspace(start, stop, factor * whole_number(cells, name, least=1) + 1)


def _midpoints(edges: HostArray) -> HostArray:
    return (edges[:-1] + edges[1:]) / 2


def _bump(grid: Grid, centre: Any, width: float) -> HostArray:
    return np.exp(-np.sum((grid.centers - centre) ** 2, axis=1) / width**2)


def gravity(cells: int = 10, stations: int = 60, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """Vertical gravity, in mGal, along a line over two buried masses.

    The model is the density contrast, in kg/m^3, of prisms that are infinitely long across the line. They fill 4 km by
    1 km, from 50 m down. The grid's axes are distance and depth, in m.

    Parameters
    ----------
    cells : int, default 10
        The cells in depth. There are four times as many along the line.
    stations : int, default 60
        Evenly spaced, at the surface.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.gravity().G.shape
    (60, 400)
    """
    grid = Grid(_edges(0, 4000, cells, factor=4), _edges(50, 1050, cells))
    places = _midpoints(_edges(0, 4000, stations, "stations"))
    x, z = grid.edges[0][:, None] - places[:, None, None], grid.edges[1]
    # The double integral of z / (x^2 + z^2), taken between the corners of each prism.
    integral = x * np.log(np.hypot(x, z)) + z * np.arctan(x / z)
    G = 2 * _NEWTON / _MILLIGAL * np.diff(np.diff(integral, axis=1), axis=2).reshape(len(places), -1)
    model = 500 * _bump(grid, (1300, 350), 250) - 300 * _bump(grid, (2800, 550), 350)
    return _observed(G, model, grid, noise, seed)


def vsp(cells: int = 100, receivers: int = 50, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """A vertical seismic profile: travel times, in s, from the surface to receivers down a well of 1 km.

    The model is the slowness of each layer, in s/km. The speed grows with depth, but for a slow zone at 0.6 km.

    Parameters
    ----------
    cells : int, default 100
        The layers.
    receivers : int, default 50
        Evenly spaced, down to the bottom.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.vsp(2, 2).G.toarray()
    array([[0.5, 0. ],
           [0.5, 0.5]])
    """
    grid, depths = Grid(_edges(0, 1, cells)), _edges(0, 1, receivers, "receivers")[1:, None]
    model = 1 / (2 + 2 * grid.centers[:, 0] - 0.8 * _bump(grid, 0.6, 0.1))
    return _observed(ray_matrix(grid, 0 * depths, depths), model, grid, noise, seed, 0 * depths, depths)


def crosswell(cells: int = 20, stations: int = 30, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """Travel times, in ms, along straight rays between two wells, 50 m apart and 100 m deep.

    The model is the slowness, in ms/m, with a slow body and a fast one. The grid's axes are distance and depth.

    Parameters
    ----------
    cells : int, default 20
        The cells across. There are twice as many in depth.
    stations : int, default 30
        In each well. Every source is heard at every receiver.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.crosswell().G.shape
    (900, 800)
    """
    grid = Grid(_edges(0, 50, cells), _edges(0, 100, cells, factor=2))
    depths = _midpoints(_edges(0, 100, stations, "stations"))
    pairs = np.meshgrid(depths, depths, indexing="ij")
    ends = [np.stack([np.full(z.size, x), z.ravel()], axis=1) for x, z in zip((0.0, 50.0), pairs, strict=True)]
    model = 0.5 + 0.1 * _bump(grid, (20, 35), 12) - 0.08 * _bump(grid, (32, 70), 12)
    return _observed(ray_matrix(grid, *ends), model, grid, noise, seed, *ends)


def xray(cells: int = 32, angles: int = 45, *, photons: float = 1e5, seed: int = 0) -> Synthetic:
    """Parallel x-ray beams through a unit square, with the counting errors of each detector.

    The model is the absorption of a disc with a dense core and a hole. The data are `line_integrals` of the counts.

    Parameters
    ----------
    cells : int, default 32
        The cells along each side, and the beams at each angle.
    angles : int, default 45
        Evenly spaced over half a turn.
    photons : float, default 1e5
        The mean count of a beam that meets nothing. At least 100.
    seed : int, default 0
        For the counts.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.xray().G.shape
    (1440, 1024)
    """
    edges, photons = _edges(0, 1, cells), real_number(photons, "photons", least=100)
    grid = Grid(edges, edges)
    turns, offsets = (a.ravel() for a in np.meshgrid(_edges(0, np.pi, angles, "angles")[:-1], _midpoints(edges) - 0.5))
    along, across = np.stack([np.cos(turns), np.sin(turns)], 1), np.stack([-np.sin(turns), np.cos(turns)], 1)
    # Each beam is traced within the inscribed circle, outside which there is only air.
    ends = [0.5 + offsets[:, None] * across + sign * np.sqrt(0.25 - offsets**2)[:, None] * along for sign in (-1, 1)]
    discs = [((0.5, 0.5), 0.42, 1.0), ((0.38, 0.58), 0.12, 1.5), ((0.65, 0.4), 0.09, -1.0)]
    model = np.sum([step * (np.hypot(*(grid.centers - centre).T) < radius) for centre, radius, step in discs], axis=0)
    G = ray_matrix(grid, *ends)
    counts = np.maximum(np.random.default_rng(whole_number(seed, "seed")).poisson(photons * np.exp(-G @ model)), 1)
    return Synthetic(G, model, line_integrals(counts, photons), counts**-0.5, grid, *ends)


def line_integrals(intensity: Any, incident: Any) -> HostArray:
    """``-log(intensity / incident)``: the data that are linear in the absorption.

    For counts of photons, the standard deviation of each is ``1 / sqrt(intensity)``.

    Parameters
    ----------
    intensity : array
        What each detector measured.
    incident : float or array
        What it measures with nothing in the beam.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.line_integrals([100, 50], 100).round(3)
    array([0.   , 0.693])
    """
    intensity, incident = host_reals(intensity, "intensity"), host_reals(incident, "incident")
    for name, values in (("intensity", intensity), ("incident", incident)):
        if (values <= 0).any():
            raise ValueError(f"{name} must be positive, but its entry {np.argmax(values <= 0)} is not; drop dead beams")
    if incident.ndim and incident.shape != intensity.shape[intensity.ndim - incident.ndim :]:
        raise ValueError(f"incident must be a number or match the shape {intensity.shape}, not {incident.shape}")
    return np.log(incident / intensity)


def shaw(n: int = 64, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """Shaw's (1972) blur of light through a slit, which is severely ill-posed. The model is two sources.

    Parameters
    ----------
    n : int, default 64
        The angles, of both the model and the data.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.shaw(20).G[9, 10].round(4)
    np.float64(0.6245)
    """
    grid = Grid(_edges(-np.pi / 2, np.pi / 2, n, "n"))
    t = grid.centers[:, 0]
    G = np.pi / n * (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    return _observed(G, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2), grid, noise, seed)


def hilbert(n: int = 10, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """The Hilbert matrix, ``1 / (i + j + 1)``, with a model of ones.

    Parameters
    ----------
    n : int, default 10
        The order.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.hilbert(2, noise=0).d.round(4)
    array([1.5   , 0.8333])
    """
    grid = Grid(_edges(0, 1, n, "n"))
    return _observed(scipy.linalg.hilbert(n), np.ones(n), grid, noise, seed)


def poisson(n: int = 32, ndim: int = 2, *, noise: float = 0.01, seed: int = 0) -> Synthetic:
    """Minus the Laplacian in a unit box with zero walls, by finite differences. It is symmetric positive definite.

    The model is a smooth potential, and the data are its sources.

    Parameters
    ----------
    n : int, default 32
        The inner points along each axis.
    ndim : {1, 2, 3}, default 2
        The axes.
    noise : float, default 0.01
        The standard deviation of the errors, over the root mean square of the exact data.
    seed : int, default 0
        For the errors.

    Returns
    -------
    Synthetic

    Examples
    --------
    >>> import xinv
    >>> xinv.problems.poisson(3, 1).G.toarray()[1]
    array([-16.,  32., -16.])
    """
    step = 1 / (whole_number(n, "n", least=1) + 1)
    if whole_number(ndim, "ndim", least=1) > 3:
        raise ValueError(f"ndim must be 1, 2 or 3, not {ndim}")
    grid = Grid(*[_edges(step / 2, 1 - step / 2, n)] * ndim)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / step**2
    G = scipy.sparse.csr_array(reduce(scipy.sparse.kronsum, [line] * ndim))
    return _observed(G, np.prod(27 / 4 * grid.centers**2 * (1 - grid.centers), axis=1), grid, noise, seed)

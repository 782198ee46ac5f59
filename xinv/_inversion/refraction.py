"""Travel-time tomography along bent rays, in one call."""

import warnings
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import checked_bounds, host_reals, real_number
from xinv._core.images import flattened
from xinv._core.options import Callback
from xinv._core.protocols import HostArray
from xinv._core.result import Status, StepInfo, warn_caller
from xinv._core.space import host_space
from xinv._engines.linear import Linear
from xinv._geometry.stations import stations_of
from xinv._geometry.tracer import Arrivals, Tracer
from xinv._inversion.fit import Fit, with_own_errors
from xinv._inversion.ground import grid_for_bent_rays, ground_of, sensors_of, starting_slowness
from xinv._inversion.nonlinear import invert_nonlinear
from xinv._objective.data import checked_sigma
from xinv.priors import smoothness
from xinv.tomography import Grid, Survey

STATICS = "shot statics"

_RTOL = 1e-5  # The times are no smoother than this.
_ARRAYS = "sources", "receivers", "d"
_VERTICAL_WEIGHT = 0.3
_ASSUMED_ERRORS = 0.015, 0.01  # Of the median time, and of each.
_WIDEST_RANGE = 30.0  # Of the logarithms in a model. Beyond it a trial step is out of range.
_LINEARISED = "the problem may be linearised about the final model, with its rays fixed"
_USUAL_DAMP, _MOST_FITS, _SETTLED = 5.0, 4, 1.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ArrivalFit(Fit):
    """A `Fit` whose model is slowness, with the grid and the rays that go with it.

    Attributes
    ----------
    grid : Grid
        The cells of the model.
    G : scipy.sparse.csr_array
        The lengths of the final rays in the cells.
    paths : list of numpy.ndarray
        The points of each ray, from its source to its receiver.
    sigma, start : numpy.ndarray
        The errors of the times as they were used, and the slowness that the smoothing is about.
    """

    grid: Grid
    G: Any
    paths: list[HostArray]
    sigma: HostArray
    start: HostArray

    def as_velocity(self) -> Fit:
        """The same fit with velocity as its model, so that the appraisal is of velocity too."""
        common = {own.name: getattr(self, own.name) for own in fields(Fit)}
        common["_noise"] = lambda: self.noise
        return _exponential(Fit(**common), 1 / self.model, -1)


def invert_first_arrivals(
    survey: Survey,
    *,
    sigma: Any = None,
    relative_error: float = 0.0,
    grid: Grid | None = None,
    topography: Any = None,
    start: Any = None,
    prior: Any = None,
    damp: float | str = "chi2",
    velocity_bounds: tuple[Any, Any] | None = None,
    misfit: str | float = "l2",
    shot_statics: float | None = None,
    max_steps: int = 50,
    device: str | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> ArrivalFit:
    """Find the slowness from first-arrival times, along rays that bend.

    It runs `invert_nonlinear` on the logarithm of the slowness, and smooths its departure from the start. Sensors that
    lie on one surface get a grid under it. Others, as in boreholes, get a box of even cells and a uniform start.

    Parameters
    ----------
    survey : Survey
        As from `read_survey`, with two or three axes. Unless it or the grid tells otherwise, z is an elevation.
    sigma : float or array of shape (rays,), optional
        The standard deviation of each time. By default it is the survey's. With no errors at all, it warns and assumes
        1.5% of the median time plus 1% of each, and scales that if no model has such a misfit.
    relative_error : float, default 0
        This share of each time is added to `sigma`.
    grid : Grid, optional
        The cells. Those in the air are masked, unless it has a mask, or `prior` or `start` is already made for it.
    topography : array of shape (points, axes), optional
        Points on the ground, in place of the sensors.
    start : float, array or callable, optional
        The slowness to start from, or a function of the grid that gives it. By default the velocity rises with depth,
        at the rate that fits the times best.
    prior : Prior or callable, optional
        On the logarithm, or a function of the grid that gives it. By default it is first differences, of which the
        vertical ones weigh 0.3 for the same distance.
    damp : float or {"chi2", "lcurve", "gcv"}
        As for `invert_nonlinear`.
    velocity_bounds : pair, optional
        The least and the greatest velocity. Each is None, a number or an array.
    misfit : {"l2", "huber", "l1"} or float
        As for `invert`.
    shot_statics : float, optional
        Also find a delay for each source, of about this size. They are ``fit.corrections["shot statics"]``, in the
        order in which the sources first appear.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    device : {"cpu", "cuda", "auto"}, optional
        Where to solve for each step. The rays are traced on the host.
    progress : bool, default False
        Show a counter of the products.
    callback : callable, optional
        As for `invert_nonlinear`. Its ``x`` is the slowness.

    Returns
    -------
    Fit
        Its ``model`` is the slowness on its ``grid``. It also has the rays' matrix ``G``, their ``paths``, the
        ``start``, the ``sigma`` that was used, and ``as_velocity()``, which gives the fit with velocity as its model.
        The appraisal works on both, and is linearised about the final rays.

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the times cannot be fitted within their errors.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> shots, geophones = np.repeat([0.0, 31, 62], 12), np.tile(np.arange(3.0, 60, 5), 3)
    >>> offsets, flat = np.abs(shots - geophones), np.zeros(36)
    >>> times = np.minimum(offsets / 500, offsets / 2000 + 0.02)
    >>> survey = xinv.tomography.Survey(np.c_[shots, flat], np.c_[geophones, flat], times, None, ("x", "z"))
    >>> fit = xinv.invert_first_arrivals(survey, sigma=5e-4)
    >>> fit.converged, round(fit.chi2 / 36, 1), xinv.posterior_std(fit.as_velocity()).exact
    (True, 1.0, True)
    """
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, as from read_survey, not {type(survey).__name__}")
    if survey.axes == ("lat", "lon") or len(survey.axes) < 2:
        raise ValueError(f"bent rays need two or three of the axes x, y and z, not {' and '.join(survey.axes)}")
    if misfit == "poisson":
        raise ValueError("misfit='poisson' is for counts, not for times")
    arrays: dict[str, Any] = {name: host_reals(getattr(survey, name), f"survey.{name}") for name in _ARRAYS}
    survey = replace(survey, **arrays)
    if not survey.sources.shape == survey.receivers.shape == (*survey.d.shape, len(survey.axes)):
        raise ValueError("survey must have a source and a receiver for each datum, with a coordinate for each axis")
    offsets = np.linalg.norm(survey.sources - survey.receivers, axis=1)
    times = survey.d * (offsets if survey.averaged else 1)
    if shot_statics is None and (wrong := np.flatnonzero((times <= 0) & (offsets > 0))).size:
        raise ValueError(
            f"survey.d[{wrong[0]}] is {survey.d[wrong[0]]:g}, but a first arrival takes time; leave out the rays that "
            "have no pick, or if the triggers were late, pass shot_statics"
        )
    stated = survey.sigma if survey.sigma is None or not survey.averaged else survey.sigma * offsets
    errors, is_assumed = _errors(times, stated if sigma is None else sigma, relative_error)

    if grid is not None and (not isinstance(grid, Grid) or grid.ndim != len(survey.axes)):
        raise TypeError(f"grid must be a Grid with the survey's {len(survey.axes)} axes, not {grid!r}")
    ground = ground_of(survey, topography, grid)
    is_fixed = grid is not None and (grid.mask is not None or any(map(_is_made, (prior, start))))
    if is_fixed and topography is not None and start is not None:
        raise ValueError("topography has no effect beside a start and a finished grid; mask the grid instead")
    grid = grid_for_bent_rays(survey, ground) if grid is None else _named(grid, survey)
    grid = ground.cut(grid, sensors_of(survey)) if ground and not is_fixed else grid
    tracer = Tracer(grid, survey.sources, survey.receivers, is_rough=True)
    start = (
        starting_slowness(ground, grid, offsets, times) if start is None else start(grid) if callable(start) else start
    )
    start = tracer.checked(start, "start")
    if prior is None:
        sides = np.array([np.ptp(along) / (len(along) - 1) for along in grid.edges])
        weights = [*[1.0] * (grid.ndim - 1), _VERTICAL_WEIGHT if survey.axes[-1] == "z" else 1.0]
        prior = smoothness(grid, weights=sides[0] / sides * weights)

    @lru_cache(maxsize=2)
    def traced(logarithms: bytes) -> Arrivals:
        return tracer.trace(start * np.exp(np.frombuffer(logarithms)))

    def forward(m: HostArray) -> HostArray:
        return traced(m.tobytes()).times if np.abs(m).max() < _WIDEST_RANGE else np.full(len(times), np.nan)

    def jacobian(m: HostArray) -> Any:
        return traced(m.tobytes()).G @ scipy.sparse.diags_array(start * np.exp(m))

    def observe(info: StepInfo) -> Any:
        return callback and callback(replace(info, x=start * np.exp(info.x)))

    settings = {
        "prior": prior(grid) if callable(prior) else prior,
        "bounds": _bounds(velocity_bounds, grid, start),
        "callback": callback and observe,
    }
    settings |= {
        "damp": damp,
        "misfit": misfit,
        "max_steps": max_steps,
        "device": device,
        "rtol": _RTOL,
        "progress": progress,
    }
    size = None if shot_statics is None else real_number(shot_statics, "shot_statics")
    m, scale, remark = np.zeros(grid.size), _USUAL_DAMP if isinstance(damp, str) or not damp else damp, ""
    for attempt in range(_MOST_FITS, 0, -1):
        corrections = {STATICS: (stations_of(survey.sources, survey.source_labels)[1], scale * size)} if size else None
        with warnings.catch_warnings(record=True, action="always") as said:
            fit = invert_nonlinear(forward, jacobian, times, m, sigma=errors, corrections=corrections, **settings)
        assert fit.chi2 is not None
        if attempt == 1 or fit.status in (Status.INTERRUPTED, Status.STOPPED_BY_CALLBACK):
            break
        if is_assumed and damp == "chi2" and not fit.converged and fit.chi2:
            errors = errors * (fit.chi2 / len(times)) ** 0.5 * (1.15 if fit.chi2 > len(times) else 0.8)
        elif size and fit.damp and fit.converged and not 1 / _SETTLED < fit.damp / scale < _SETTLED:
            m, scale = fit.model, fit.damp  # The damping acts on the statics too, so their scale must follow it.
        else:
            break
    if is_assumed:
        remark = f"The errors were assumed, and run from {errors.min():.3g} to {errors.max():.3g}."
        warn_caller(
            f"the times have no errors, so {errors.min():.3g} to {errors.max():.3g} was assumed; give sigma",
            UserWarning,
        )
    for warning in said:
        warn_caller(str(warning.message), warning.category)
    rays, summary = (
        traced(fit.model.tobytes()),
        (f"log-slowness along bent rays, by {fit._summary[0]}", fit._summary[1]),
    )
    fit = _exponential(replace(fit, _summary=summary), start * np.exp(fit.model), 1)
    fit = with_own_errors(fit, "assumed", remark) if remark else fit
    common = {own.name: getattr(fit, own.name) for own in fields(Fit)}
    return ArrivalFit(**common, grid=grid, G=rays.G, paths=rays.paths(), sigma=errors, start=start)


def _named(grid: Grid, survey: Survey) -> Grid:
    """The caller's grid with the survey's names for its axes, and with what either knows of their sense and unit."""
    known: dict[str, Any] = {}
    for fact in ("vertical", "length_unit"):
        stated = {getattr(grid, fact), getattr(survey, fact)} - {""}
        if len(stated) > 1:
            raise ValueError(f"grid and survey differ in their {fact}: {' and '.join(sorted(stated))}")
        known[fact] = stated.pop() if stated else ""
    return replace(survey, **known).grid_on(*grid.edges, mask=grid.mask)


def _is_made(value: Any) -> bool:
    """Whether a prior or a start has a size of its own."""
    return value is not None and not callable(value) and not np.isscalar(value)


def _errors(times: HostArray, sigma: Any, relative: Any) -> tuple[HostArray, bool]:
    """And whether they are only assumed."""
    relative, sizes = real_number(relative, "relative_error"), np.abs(times)
    if relative >= 1:
        raise ValueError(f"relative_error is a share of each time, such as 0.03 for 3%, not {relative:g}")
    if sigma is None and not relative:
        return _ASSUMED_ERRORS[0] * np.median(sizes) + _ASSUMED_ERRORS[1] * sizes, True
    space, has_absolute = host_space(len(times)), sigma is not None and np.any(sigma)
    absolute = checked_sigma(sigma, space)[0] if has_absolute or not relative else 0.0
    return np.asarray(checked_sigma(absolute + relative * sizes, space)[0]), False


def _bounds(velocities: Any, grid: Grid, start: HostArray) -> tuple[HostArray, HostArray] | None:
    """On the logarithm of the slowness over the start."""
    if isinstance(velocities, tuple | list):
        velocities = [flattened(limit, grid.shape) for limit in velocities]
    try:
        if (limits := checked_bounds(velocities, grid.size)) is None:
            return None
    except (TypeError, ValueError) as error:
        raise type(error)(f"velocity_bounds: {error}") from None
    if (limits[1] <= 0).any():
        raise ValueError("velocity_bounds must allow a positive velocity")
    with np.errstate(divide="ignore"):
        return -np.log(limits[1] * start), -np.log(np.maximum(limits[0], 0) * start)


def _exponential(fit: Fit, model: HostArray, power: int) -> Fit:
    """With a model that is, but for a factor, the exponential of ``power`` times what was solved for."""
    linear = fit._linear

    def linearised() -> Linear:
        assert linear is not None
        assumes = linear().assumes.replace("the problem is linear near the model", _LINEARISED)
        solution = linear().solution if linear().exponential else fit.model
        return replace(linear(), exponential=power, solution=solution, assumes=assumes)

    return replace(fit, model=model, _linear=linear and linearised)

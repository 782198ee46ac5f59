"""Travel-time tomography along bent rays, in one call."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import checked_bounds, host_reals, real_number
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._core.space import host_space
from xinv._geometry.arcs import checked_major
from xinv._geometry.stations import stations_of
from xinv._inversion.arguments import Arguments, Wording, checked_options
from xinv._inversion.bent_rays import BentRays, Layout, default_prior
from xinv._inversion.fit import Fit, Notice, Outcome
from xinv._inversion.nonlinear import run_nonlinear
from xinv._minimise.refit import refit
from xinv._objective.data import checked_sigma
from xinv._operators.convert import coerce
from xinv.priors import damping, fixed
from xinv.tomography import Grid, Survey

STATICS = "shot statics"

_RTOL = 1e-5  # The times are no smoother than this.
_ASSUMED_OF_MEDIAN = (
    0.015  # The error of a pick is taken to be this share of the median time, plus the next of its own.
)
_ASSUMED_OF_EACH = 0.01
_MOST_FITS = 4
# Assumed errors that no model meets are scaled to the misfit that was reached, and by these factors beyond it.
_MARGIN_IF_TOO_SMALL = 1.15
_MARGIN_IF_TOO_LARGE = 0.8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ArrivalFit(Fit):
    """A `Fit` whose model is slowness, with the survey, the grid and the rays that go with it.

    Attributes
    ----------
    survey : Survey
        The picks, with times as their data.
    grid : Grid
        The cells of the model.
    G : scipy.sparse.csr_array
        The lengths of the final rays in the cells.
    paths : list of numpy.ndarray
        The points of each ray, from its source to its receiver.
    sigma, start : numpy.ndarray
        The errors of the times as they were used, and the slowness that the smoothing is about.
    """

    survey: Survey | None = None
    grid: Grid
    G: Any
    paths: list[HostArray]
    sigma: HostArray
    start: HostArray
    _rays: BentRays | None = field(default=None)

    def as_velocity(self) -> Fit:
        """The same fit with velocity as its model, so that the appraisal is of velocity too."""
        return self._reciprocal()

    def with_damp(self, damp: float | str) -> Fit:
        """The fit at another damping, with its own rays. The steps go on from this model."""
        moved = super().with_damp(damp)
        assert self._rays is not None
        return _with_rays(moved, self._rays, self.survey, self.sigma)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rays": None}


class Refraction(NamedTuple):
    """The arguments of `invert_first_arrivals` that `Arguments` has not."""

    relative_error: Any = 0.0
    grid: Any = None
    topography: Any = None
    start: Any = None
    velocity_bounds: Any = None
    shot_statics: Any = None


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
    shot_statics: float | None = None,
    max_steps: int = 50,
    **options: Any,
) -> ArrivalFit:
    """Find the slowness from first-arrival times, along rays that bend.

    It is `invert_nonlinear` with ``transform="log"``, and smooths the departure from the start. Sensors that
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
    shot_statics : float, optional
        Also find a delay for each source, with this standard deviation. They are ``fit.corrections["shot statics"]``,
        in the order in which the sources first appear.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    **options
        Other keywords of `invert`, such as ``misfit``, ``reject``, ``groups``, ``data_covariance``, ``corrections`` and
        ``callback``. They are in terms of times and of slowness, and so are ``bounds``. The rays are traced on the
        host, whatever the ``device``.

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
    options = checked_options(options, "invert_first_arrivals", settled=("reference", "transform", "strategy"))
    arguments = Arguments(sigma=sigma, prior=prior, damp=damp, max_steps=max_steps, **options)
    refraction = Refraction(relative_error, grid, topography, start, velocity_bounds, shot_statics)
    fit = run_refraction(survey, refraction, arguments).announced()
    assert isinstance(fit, ArrivalFit)
    return fit


def run_refraction(survey: Any, refraction: Refraction, arguments: Arguments) -> Outcome:
    """The inner call. Its fit is an `ArrivalFit`."""
    if arguments.has_counts:
        raise ValueError("misfit='poisson' is for counts, not for times")
    survey = _as_times(_checked_survey(survey), allows_zero=refraction.shot_statics is not None)
    errors, is_assumed = _errors(survey, arguments, refraction.relative_error)
    rays = BentRays(survey, Layout(refraction.grid, refraction.topography, refraction.start, arguments.prior))
    prior = default_prior(rays.grid) if arguments.prior is None else arguments.prior
    arguments = replace(
        arguments,
        prior=prior(rays.grid) if callable(prior) else prior,
        transform="log",
        reference=rays.start,
        x0=rays.start if arguments.x0 is None else rays.checked(arguments.x0, "x0"),
        bounds=_slowness_bounds(refraction.velocity_bounds, arguments.bounds, rays.grid),
        corrections=_with_statics(arguments.corrections, survey, refraction.shot_statics),
        rtol=_RTOL if arguments.rtol is None else arguments.rtol,
    )

    def fit(errors: HostArray) -> Outcome:
        wording = Wording("slowness along bent rays")
        if is_assumed:
            remark = f"The errors were assumed, and run from {errors.min():.3g} to {errors.max():.3g}."
            wording = wording._replace(origin_of_errors="assumed", remark=remark)
        sigma = errors if arguments.data_covariance is None else None
        return run_nonlinear(rays.times, rays.jacobian, survey.d, replace(arguments, sigma=sigma, wording=wording))

    def rescaled(errors: HostArray, outcome: Outcome) -> HostArray | None:
        chi2 = outcome.fit.chi2
        was_stopped = not (outcome.fit.converged or outcome.notices)
        if not (is_assumed and arguments.damp == "chi2" and chi2) or outcome.fit.converged or was_stopped:
            return None
        reduced = chi2 / (len(errors) - len(outcome.fit.rejected))
        return errors * reduced**0.5 * (_MARGIN_IF_TOO_SMALL if reduced > 1 else _MARGIN_IF_TOO_LARGE)

    errors, outcome, _ = refit(fit, rescaled, errors, _MOST_FITS)
    notices = outcome.notices
    if is_assumed:
        said = f"the times have no errors, so {errors.min():.3g} to {errors.max():.3g} was assumed; give sigma"
        notices = (Notice(said, UserWarning), *notices)
    return Outcome(_with_rays(outcome.fit, rays, survey, errors), outcome.state, notices)


def _with_rays(fit: Fit, rays: BentRays, survey: Survey | None, sigma: HostArray) -> ArrivalFit:
    final = rays.traced(fit.model)
    return fit.recast(
        ArrivalFit,
        survey=survey,
        grid=rays.grid,
        G=final.G,
        paths=final.paths(),
        sigma=sigma,
        start=rays.start,
        _rays=rays,
    )


def _checked_survey(survey: Any) -> Survey:
    """The survey, with copies of its arrays in double precision."""
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a Survey, as from read_survey, not {type(survey).__name__}")
    if survey.axes == ("lat", "lon") or len(survey.axes) < 2:
        raise ValueError(f"bent rays need two or three of the axes x, y and z, not {' and '.join(survey.axes)}")
    return checked_arrays(survey)


def checked_arrays(survey: Survey) -> Survey:
    """The survey with copies of its ends and its data, which must be finite and agree in their shapes."""
    names = "sources", "receivers", "d"
    sources, receivers, d = (host_reals(getattr(survey, name), f"survey.{name}").copy() for name in names)
    if not sources.shape == receivers.shape == (*d.shape, len(survey.axes)):
        raise ValueError("survey must have a source and a receiver for each datum, with a coordinate for each axis")
    major = None if survey.major is None else checked_major(survey.major, len(d))
    return replace(survey, sources=sources, receivers=receivers, d=d, major=major)


def _as_times(survey: Survey, *, allows_zero: bool) -> Survey:
    """The survey with times as its data, where it had mean slownesses."""
    offsets = np.linalg.norm(survey.sources - survey.receivers, axis=1)
    wrong = np.flatnonzero((survey.d <= 0) & (offsets > 0))
    if wrong.size and not allows_zero:
        raise ValueError(
            f"survey.d[{wrong[0]}] is {survey.d[wrong[0]]:g}, but a first arrival takes time; leave out the rays that "
            "have no pick, or if the triggers were late, pass shot_statics"
        )
    if not survey.averaged:
        return survey
    sigma = None if survey.sigma is None else survey.sigma * offsets
    return replace(survey, d=survey.d * offsets, sigma=sigma, averaged=False, measured="time")


def _errors(survey: Survey, arguments: Arguments, relative: Any) -> tuple[HostArray, bool]:
    """The standard deviation of each time, and whether those are only assumed."""
    relative = real_number(relative, "relative_error")
    if relative >= 1:
        raise ValueError(f"relative_error is a share of each time, such as 0.03 for 3%, not {relative:g}")
    if arguments.data_covariance is not None:
        if arguments.sigma is not None or relative:
            raise ValueError("give sigma and relative_error, or data_covariance, not both")
        return np.sqrt(np.abs(coerce(arguments.data_covariance, "data_covariance").entries().diagonal())), False
    sigma = survey.sigma if arguments.sigma is None else arguments.sigma
    times = np.abs(survey.d)
    if sigma is None and not relative:
        return _ASSUMED_OF_MEDIAN * np.median(times) + _ASSUMED_OF_EACH * times, True
    space = host_space(len(times))
    is_only_relative = relative and (sigma is None or not np.any(sigma))
    absolute = 0.0 if is_only_relative else checked_sigma(sigma, space)[0]
    return np.asarray(checked_sigma(absolute + relative * times, space)[0]), False


def _slowness_bounds(velocities: Any, slownesses: Any, grid: Grid) -> tuple[HostArray, HostArray] | None:
    """The bounds on the slowness, from those on either."""
    if velocities is not None and slownesses is not None:
        raise ValueError("give velocity_bounds, or bounds on the slowness, not both")
    given = slownesses if velocities is None else velocities
    if isinstance(given, tuple | list):
        given = [flattened(limit, grid.shape) for limit in given]
    if velocities is None:
        return checked_bounds(given, grid.size)
    try:
        limits = checked_bounds(given, grid.size)
    except (TypeError, ValueError) as error:
        raise type(error)(f"velocity_bounds: {error}") from None
    assert limits is not None
    slowest, fastest = limits
    if (fastest <= 0).any():
        raise ValueError("velocity_bounds must allow a positive velocity")
    with np.errstate(divide="ignore"):
        return 1 / fastest, 1 / np.maximum(slowest, 0)


def _with_statics(corrections: Any, survey: Survey, size: Any) -> Any:
    """The caller's corrections, and a delay for each source whose prior has this standard deviation."""
    if size is None or not real_number(size, "shot_statics"):
        return corrections
    stations = stations_of(survey.sources, survey.source_labels)
    prior = fixed(damping(np.full(len(stations.first_rays), 1 / size)))
    return {STATICS: (stations.of_ray, prior), **(corrections or {})}

"""What an inversion returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, CallerArray, HostArray, Vector
from xinv._core.ranks import Distributed, Ranks, collective
from xinv._core.result import Status, warn_caller
from xinv._engines.linear import Linear
from xinv._inversion.saving import load_fields, save_fields
from xinv._inversion.tradeoff import Tradeoff
from xinv._io.streams import Path as FilePath
from xinv._minimise.rules import RULES, Choice
from xinv._objective.misfits import POISSON
from xinv._objective.problem import Problem
from xinv._operators.fingerprint import ChangedError
from xinv_portable.arrays import to_numpy

T = TypeVar("T")

_CAUSES = {
    Status.MAX_ITERATIONS: "the model did not converge; raise maxiter, or damp more",
    Status.STAGNATED: "rounding errors keep the model from being verified; damp more, or raise rtol",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Distributed):
    """A model, and how it was found. It prints as a summary for a methods section.

    It needs ``G`` and the prior again, for `noise`, `with_damp`, the trade-off and the appraisal. It has a copy of a
    small matrix. If a large one, or an operator, has changed since, those refuse. Threads may share a fit, and take
    turns on it.

    Attributes
    ----------
    model : array
        Of the type and on the device of ``d``.
    damp : float or None
        The damping. Truncation and early stopping have none.
    rank : int or None
        The singular vectors, or the steps, that those two kept.
    chi2 : float or None
        ``|W (G m - d)|^2`` over the data that were kept, unreduced and without group weights. None without errors.
        For counts it is the deviance.
    chi2_by_group : dict
        Each group's part of that sum.
    residuals : array
        ``d - G m``, less any corrections.
    corrections : dict
        The parameters of each block, in its own units. Those from labels are in sorted order of the labels.
    rejected : numpy.ndarray
        The indices of the data that were dropped as outliers.
    weights : array
        Each datum's final weight in the sum of squares, from a robust misfit or from rejection.
    tradeoff : Tradeoff or None
        The curve of misfit against roughness, with each rule's choice.
    converged : bool
        Whether the model is verified, and the rule had an answer.
    status : Status
        If not, why.
    products : int
        Applications of ``G`` or its adjoint to one vector, up to the time when this fit was made.

    Examples
    --------
    >>> import xinv
    >>> print(xinv.invert([[1], [1], [1], [1]], [0, 1, 3, 4], sigma=2))
    4 data, 1 parameters: least squares with damping.
    Damping 1.257, chosen by chi-square.
    Chi-square 4 (reduced 1). The residuals suggest 1.05 times the stated errors.
    Status: converged, after 16 products.
    """

    model: CallerArray
    damp: float | None
    rank: int | None
    chi2: float | None
    chi2_by_group: dict[Any, float]
    residuals: CallerArray
    corrections: dict[str, CallerArray]
    rejected: HostArray
    weights: CallerArray
    tradeoff: Tradeoff | None
    converged: bool
    status: Status
    products: int
    _summary: tuple[str, str]
    _counts: tuple[int, int]
    """The data that were kept and rejected, on all ranks."""
    _noise: Callable[[], float | None]
    _trouble: str | None
    _move: Callable[[Any], "Fit"] | None = field(default=None)
    _linear: Callable[[], Linear] | None = field(default=None)
    _ranks: Ranks | None = field(default=None)
    _errors: str = "stated"
    """How the errors came about: they were "stated", "assumed" or "scaled"."""

    @cached_property
    def noise(self) -> float | None:
        """``sqrt(|W r|^2 / (N - trace R))``: near 1 if the stated errors are right, and without them, the error itself.

        Without stated errors it allows for the weights of groups and of a robust misfit, as the error bars need. The
        trace takes further products on first use. It is None where a method has no such trace.
        """
        return self._noise()

    def _noise_if_known(self) -> float | None:
        """The results can be printed and saved even once G has changed."""
        try:
            return self.noise
        except ChangedError:
            return None

    @collective
    def with_damp(self, damp: float | str) -> "Fit":
        """The fit at another damping, or by another rule. It reuses the run, and extends it only if it must."""
        if self._move is None:
            raise TypeError("this fit cannot be moved to another damping; call its function again")
        return self._move(damp)

    def save(self, path: FilePath) -> None:
        """Write the results to one ``.npz`` file, replaced atomically. The matrix and the prior stay behind.

        The name must end in ``.npz``, or have no ending. A file that holds other data is not replaced.
        """
        save_fields(self, path)

    @classmethod
    def load(cls, path: FilePath) -> "Fit":
        """Read what `save` wrote, into NumPy arrays. Without its matrix, it cannot be moved or appraised."""
        fields, noise = load_fields(path)
        return cls(**fields, _noise=lambda: noise)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the results, and leaves the run behind."""
        run = dict.fromkeys(("tradeoff", "_noise", "_move", "_linear", "_ranks"))
        return self.__dict__ | {"noise": self._noise_if_known()} | run

    def __str__(self) -> str:
        (count, rejected), noise = self._counts, self._noise_if_known()
        if self.chi2 is None:
            quality = "No errors were stated." + ("" if noise is None else f" The residuals suggest {noise:.3g}.")
        elif POISSON in self._summary[0]:
            quality = f"Deviance {self.chi2:.6g}."
            quality += "" if noise is None else f" The counts scatter {noise:.3g} times as much as Poisson's law says."
        else:
            quality = f"Chi-square {self.chi2:.6g} (reduced {self.chi2 / count:.3g})."
            quality += "" if noise is None else f" The residuals suggest {noise:.3g} times the {self._errors} errors."
        lines = [
            f"{count} data, {math.prod(self.model.shape)} parameters: {self._summary[0]}.",
            self._summary[1],
            quality,
        ]
        if self.chi2_by_group:
            lines.append(f"By group: {', '.join(f'{name} {value:.6g}' for name, value in self.chi2_by_group.items())}.")
        if self.corrections:
            lines.append(f"Corrections: {', '.join(f'{c.shape[0]} {name}' for name, c in self.corrections.items())}.")
        if rejected:
            lines.append(f"{rejected} further data were rejected as outliers.")
        return "\n".join([*lines, f"Status: {self.status}, after {self.products} products."])

    def __repr__(self) -> str:
        return f"<Fit of {math.prod(self.model.shape)} parameters: {self.status}>"


def linear_of(fit: Fit) -> Linear | None:
    """What the appraisal works from, if the fit can be appraised."""
    return None if fit._linear is None else fit._linear()


def with_own_errors(fit: Fit, how: str, remark: str) -> Fit:
    """Marked as resting on errors that xinv has "assumed" or "scaled", with a sentence that says how."""
    return replace(fit, _errors=how, _summary=(fit._summary[0], f"{fit._summary[1]} {remark}"))


def origin_of_errors(fit: Fit) -> str:
    """Whether the errors were "stated", "assumed" or "scaled"."""
    return fit._errors


def how_chosen(damp: float | str, choice: Choice) -> str:
    """A summary's line on the damping."""
    if not isinstance(damp, str):
        return f"Damping {choice.damp:.4g}, as given."
    return f"Damping {choice.damp:.4g}, " + (
        f"since {RULES[damp]} had no answer." if choice.trouble else f"chosen by {RULES[damp]}."
    )


def make_fit(
    problem: Problem,
    x: Vector,
    status: Status,
    summary: tuple[str, str],
    *,
    trouble: str | None = None,
    shortfall: str | None = None,
    freedom: Callable[[], float] | None = None,
    residual_norm: float | None = None,
    linear: Callable[[], Linear] | None = None,
    move: Callable[[Any], Fit] | None = None,
    kept: Array | None = None,
    deviances: tuple[Array, Array] | None = None,
    **fields: Any,
) -> Fit:
    """Describe the unknowns ``x``, and warn if they are not the answer that was asked for.

    ``residual_norm`` stands for the weighted residuals in the noise. ``fields`` replace those that follow from ``x``.
    For counts, ``deviances`` has that of each datum, and what is expected of it. ``trouble`` says why the
    rule has no answer, and ``shortfall`` why the model did not converge, if the status alone would mislead.
    """
    context, space, weighting, xp = problem.context, problem.A.range, problem.weighting, problem.A.range.xp
    residuals = fields.pop("residuals") if "residuals" in fields else problem.residuals(x)
    squares, unit = xp.abs(weighting.whiten(residuals / problem.peak)) ** 2, problem.peak / weighting.unit
    squares, unit = (squares, unit) if deviances is None else (deviances[0], 1.0)
    kept = xp.ones_like(squares) if kept is None else kept
    # Stated errors are checked as they stand. Otherwise the weights of the rows say how the errors differ.
    rows = problem.used if weighting.stated else problem.row_weights
    sums = kept * squares, squares if rows is None else space.reals(rows) ** 2 * squares, 1 - kept
    expected = 1.0 if deviances is None else space.sum(deviances[1]) * (1 / space.size)
    chi2, weighted, rejected, expected = space.numbers(*map(space.sum, sums), expected)
    status = Status.NO_BEST_DAMPING if trouble and status is Status.CONVERGED else status
    if interruption.obeyed():
        status = Status.STOPPED_BY_CALLBACK if interruption.by_callback() else Status.INTERRUPTED
        how = "Stopped by the callback" if interruption.by_callback() else "Interrupted"
        trouble, freedom, summary = None, None, (summary[0], f"{how} at damping {fields.get('damp') or 0:.4g}.")

    def later(work: Callable[..., T], *, needs_G: bool = True) -> Callable[..., T]:
        def within_context(*arguments: Any) -> T:
            with context.working(needs_G=needs_G):
                return work(*arguments)

        return within_context

    def noise() -> float | None:
        if freedom is None:
            return None
        norm = (
            unit * (weighted / (expected or 1.0)) ** 0.5 if residual_norm is None or weighting.stated else residual_norm
        )
        return norm / math.sqrt(left) if (left := freedom()) > 1e-9 else math.nan

    corrections, first, weights = {}, problem.size, fields.pop("weights", None)
    for name, scales in problem.blocks.items():
        corrections[name] = context.export(problem.model_unit * space.reals(scales) * x[first : first + len(scales)])
        first += len(scales)
    context.watch(problem.G.local)
    fit = Fit(
        model=context.export_model(fields.pop("model") if "model" in fields else problem.model_of(x)),
        **{"damp": None, "rank": None, "tradeoff": None, "_errors": "stated", **fields},
        chi2=unit * unit * chi2 if weighting.stated else None,
        chi2_by_group=weighting.by_group(kept * squares, unit * unit),
        residuals=context.export_data(residuals),
        corrections=corrections,
        rejected=to_numpy(xp.nonzero(kept == 0)[0]).astype(np.intp) if rejected else np.zeros(0, np.intp),
        weights=context.export_data(kept if weights is None else kept * weights, real=True),
        converged=status is Status.CONVERGED,
        status=status,
        products=context.counter.products,
        _summary=summary,
        _counts=(space.size - round(rejected), round(rejected)),
        _noise=later(cache(noise)),
        _trouble=trouble,
        _move=move and later(move),
        _linear=linear and later(cache(linear), needs_G=False),
        _ranks=context.ranks,
    )
    if context.ranks:
        fit._noise()  # All ranks must work it out together, though only one may go on to print it.
    if causes := [cause for cause in (trouble, shortfall or _CAUSES.get(status)) if cause]:
        warn_caller(". Also, ".join(causes))
    return fit

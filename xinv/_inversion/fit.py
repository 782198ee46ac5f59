"""What an inversion returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import collective
from xinv._core.result import Status, warn_caller
from xinv._inversion.linear import Linear
from xinv._inversion.path import Path
from xinv._inversion.problem import Problem, length
from xinv._inversion.rules import RULES, Choice, checked_damp, choose
from xinv._inversion.saving import load_fields, save_fields
from xinv._inversion.tradeoff import Tradeoff
from xinv._io.streams import Path as FilePath


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model, and how it was found. It prints as a summary for a methods section.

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
    Status: converged, after 7 products.
    """

    model: Array
    damp: float | None
    rank: int | None
    chi2: float | None
    chi2_by_group: dict[Any, float]
    residuals: Array
    corrections: dict[str, Array]
    rejected: HostArray
    weights: Array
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
    _ranks: Any = field(default=None)

    @cached_property
    def noise(self) -> float | None:
        """``sqrt(|W r|^2 / (N - trace R))``: near 1 if the stated errors are right, and without them, the error itself.

        The trace takes further products on first use. It is None where a method has no such trace.
        """
        return self._noise()

    @collective
    def with_damp(self, damp: float | str) -> "Fit":
        """The fit at another damping, or by another rule. It reuses the run, and extends it only if it must."""
        if self._move is None:
            raise TypeError("this fit cannot be moved to another damping; call its function again")
        return self._move(damp)

    def save(self, path: FilePath) -> None:
        """Write the results to one ``.npz`` file, replaced atomically. The matrix and the prior stay behind."""
        save_fields(self, path)

    @classmethod
    def load(cls, path: FilePath) -> "Fit":
        """Read what `save` wrote, into NumPy arrays. Without its matrix, it cannot be moved or appraised."""
        fields, noise = load_fields(path)
        return cls(**fields, _noise=lambda: noise)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the results, and leaves the run behind."""
        run = dict.fromkeys(("tradeoff", "_noise", "_move", "_linear", "_ranks"))
        return self.__dict__ | {"noise": self.noise} | run

    def __str__(self) -> str:
        (count, rejected), noise = self._counts, self.noise
        if self.chi2 is None:
            quality = "No errors were stated." + ("" if noise is None else f" The residuals suggest {noise:.3g}.")
        else:
            quality = f"Chi-square {self.chi2:.6g} (reduced {self.chi2 / count:.3g})."
            quality += "" if noise is None else f" The residuals suggest {noise:.3g} times the stated errors."
        lines = [f"{count} data, {self.model.shape[0]} parameters: {self._summary[0]}.", self._summary[1], quality]
        if self.chi2_by_group:
            lines.append(f"By group: {', '.join(f'{name} {value:.6g}' for name, value in self.chi2_by_group.items())}.")
        if self.corrections:
            lines.append(f"Corrections: {', '.join(f'{c.shape[0]} {name}' for name, c in self.corrections.items())}.")
        if rejected:
            lines.append(f"{rejected} further data were rejected as outliers.")
        return "\n".join([*lines, f"Status: {self.status}, after {self.products} products."])

    def __repr__(self) -> str:
        return f"<Fit of {self.model.shape[0]} parameters: {self.status}>"


def how_chosen(damp: float | str, choice: Choice) -> str:
    """A summary's line on the damping."""
    if not isinstance(damp, str):
        return f"Damping {choice.damp:.4g}, as given."
    return f"Damping {choice.damp:.4g}, " + (
        f"since {RULES[damp]} had no answer." if choice.trouble else f"chosen by {RULES[damp]}."
    )


def announced(fit: Fit) -> Fit:
    """Warn if a fit is not the answer that was asked for."""
    if fit._ranks:
        fit._noise()  # All ranks must work it out together, though only one may go on to print it.
    causes = [fit._trouble] if fit._trouble else []
    if fit.status is Status.MAX_ITERATIONS:
        causes.append("the model did not converge; raise maxiter, or damp more")
    if causes:
        warn_caller(". Also, ".join(causes))
    return fit


def make_fit(
    problem: Problem,
    x: HostArray,
    verified: bool,
    summary: tuple[str, str],
    freedom: Callable[[], float] | None,
    *,
    trouble: str | None = None,
    weights: HostArray | None = None,
    residuals: HostArray | None = None,
    **fields: Any,
) -> Fit:
    """Describe the unknowns ``x``, and warn if they are not the answer that was asked for."""
    residuals = problem.offsets - problem.apply(problem.G, x) if residuals is None else residuals
    kept = (problem.row_weights > 0) | (problem.weighting.emphasis == 0)
    whitened, weights = kept * problem.weighting.whiten(residuals), kept * (1.0 if weights is None else weights)
    status = Status.MAX_ITERATIONS if not verified else Status.NO_BEST_DAMPING if trouble else Status.CONVERGED
    if interruption.obeyed():
        status, trouble, freedom = Status.INTERRUPTED, None, None
        summary = summary[0], f"Interrupted at damping {fields.get('damp') or 0:.4g}."

    @cache
    def noise() -> float | None:
        if freedom is None:
            return None
        left = freedom()
        return length(whitened * (problem.row_weights > 0)) / math.sqrt(left) if left > 1e-9 else math.nan

    parts = np.split(x, np.cumsum([problem.size, *(len(scales) for _, scales in problem.blocks.values())]))
    fit = Fit(
        **({"damp": None, "rank": None, "tradeoff": None} | fields),
        model=problem.export(problem.within_bounds(problem.reference + parts[0])),
        chi2=length(whitened) ** 2 if problem.weighting.stated else None,
        chi2_by_group=problem.weighting.by_group(whitened),
        residuals=problem.export(problem.own(residuals)),
        corrections={
            name: problem.export(part * block[1])
            for (name, block), part in zip(problem.blocks.items(), parts[1:], strict=False)
        },
        rejected=np.flatnonzero(~problem.own(kept)),
        weights=problem.origin.asarray(problem.own(weights), np.finfo(problem.dtype).dtype),
        converged=status is Status.CONVERGED,
        status=status,
        products=problem.tally.products,
        _summary=summary,
        _counts=(int(np.count_nonzero(kept)), int(np.count_nonzero(~kept))),
        _noise=noise,
        _ranks=None if problem.spread is None else problem.spread.ranks,
        _trouble=trouble,
    )
    return fit if problem.quiet else announced(fit)


def fit_on_path(
    path: Path,
    damp: Any,
    method: str,
    freedom: Callable[[float, HostArray], float],
    rules: tuple[str, ...] = tuple(RULES),
    weights: Callable[[HostArray], HostArray] | None = None,
    choice: Choice | None = None,
    linearise: Callable[[float, HostArray], Linear] | None = None,
) -> Fit:
    """The fit at a damping or by a rule, unless the ``choice`` has been made elsewhere. It can move along the path."""
    damp = damp if choice else checked_damp(damp, path.problem, rules)
    chosen = choice or choose(path, damp)
    x, verified = path.solve(chosen.damp)
    return make_fit(
        path.problem,
        x,
        verified,
        (method, how_chosen(damp, chosen)),
        lambda: freedom(chosen.damp, x),
        trouble=chosen.trouble,
        weights=weights(x) if weights else None,
        damp=chosen.damp,
        tradeoff=Tradeoff(path, rules),
        _move=lambda other: fit_on_path(path, other, method, freedom, rules, weights, None, linearise),
        _linear=cache(partial(linearise, chosen.damp, x)) if linearise else None,
    )

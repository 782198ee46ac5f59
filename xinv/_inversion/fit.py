"""What an inversion returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from array_api_compat import array_namespace

from xinv._core.protocols import CallerArray, HostArray
from xinv._core.ranks import Distributed, Ranks, collective
from xinv._core.result import ConvergenceWarning, Status, warn_caller
from xinv._engines.linearised import Linearised, View
from xinv._inversion.saving import load_fields, save_fields
from xinv._inversion.summary import Summary, earlier_summary
from xinv._inversion.tradeoff import Tradeoff
from xinv._io.streams import Path as FilePath
from xinv._objective.problem import Problem
from xinv._operators.fingerprint import ChangedError

Kind = TypeVar("Kind", bound="Fit")

_LEAST_DOF = 1e-9  # With less left, the residuals say nothing of the noise.


class Notice(NamedTuple):
    """Something that the caller must be told."""

    text: str
    category: type[Warning] = ConvergenceWarning


class Outcome(NamedTuple):
    """What an inner call returns. Only the public function that the user called turns the notices into warnings."""

    fit: "Fit"
    state: "FitState"
    notices: tuple[Notice, ...]

    def announced(self) -> "Fit":
        """Warn, and give the fit."""
        for notice in self.notices:
            warn_caller(notice.text, notice.category)
        return self.fit


class FitState:
    """What a fit keeps of its run. This class has nothing to offer, as after early stopping."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.residual_norm: float | None = None
        """The noise times the root of the degrees of freedom. It stays None if the run was stopped."""

    def noise(self) -> float | None:
        with self.problem.context.working():
            dof = None if self.residual_norm is None else self._known_dof
        if dof is None or self.residual_norm is None:
            return None
        return self.residual_norm / math.sqrt(dof) if dof > _LEAST_DOF else math.nan

    @cached_property
    def linearised(self) -> Linearised | None:
        with self.problem.context.working(needs_G=False):
            return self._linearised()

    def moved(self, damp: Any) -> Outcome:
        """The fit at another damping."""
        raise TypeError(_CANNOT_MOVE)

    @cached_property
    def _known_dof(self) -> float | None:
        return self._residual_dof()

    def _residual_dof(self) -> float | None:
        return None

    def _linearised(self) -> Linearised | None:
        return None


_CANNOT_MOVE = "this fit cannot be moved to another damping; call its function again"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
    group_weights : dict
        Under ``group_weights="estimated"``, the factor on each group's chi-square: one over the square of that on its
        errors.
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
    method : str
        The minimiser that found the model, or each Gauss-Newton step. `invert` takes the same names.
    blocks : dict
        Under `xinv.priors.blocks`, the slice of the flat model that each name stands for. Under a basis it is one of
        the coefficients.
    notes : dict
        For a loaded fit, what was saved with it.
    products : int
        Applications of ``G`` or its adjoint to one vector, up to the time when this fit was made.

    Examples
    --------
    >>> import xinv
    >>> print(xinv.invert([[1], [1], [1], [1]], [0, 1, 3, 4], sigma=2, damp="chi2"))
    4 data, 1 parameters: least squares with damping.
    Damping 1.257, chosen by chi-square.
    Chi-square 4 (reduced 1). The residuals suggest 1.05 times the stated errors.
    Status: converged, after 17 products.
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
    method: str
    blocks: dict[str, slice]
    group_weights: dict[Any, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    _summary: Summary
    _state: FitState | None = None
    """None once the fit has been loaded or pickled."""
    _saved_noise: float | None = None
    _view: View = View()  # noqa: RUF009
    _ranks: Ranks | None = None

    @cached_property
    def noise(self) -> float | None:
        """``sqrt(|W r|^2 / (N - trace R))``: near 1 if the stated errors are right, and without them, the error itself.

        Without stated errors it allows for the weights of groups and of a robust misfit, as the error bars need. The
        trace takes further products on first use. It is None where a method has no such trace.
        """
        return self._saved_noise if self._state is None else self._state.noise()

    @collective
    def with_damp(self, damp: float | str) -> "Fit":
        """The fit at another damping, or by another rule. It reuses the run, and extends it only if it must.

        A nonlinear fit takes further steps from its model.
        """
        if self._state is None:
            raise TypeError(_CANNOT_MOVE)
        fit = self._state.moved(damp).announced()
        if self._view.is_reciprocal:
            fit = fit._reciprocal()
        return fit.as_blocks() if self._view.has_corrections else fit

    def as_blocks(self) -> "Fit":
        """The same fit with the corrections as further `blocks` of one flat model, so that the appraisal has them too.

        Examples
        --------
        >>> import xinv
        >>> fit = xinv.invert([[1], [1]], [1, 3], sigma=1, damp=1, corrections={"station": (["a", "b"], 2)}).as_blocks()
        >>> xinv.posterior_std(fit).value[fit.blocks["station"]].round(3)
        array([1.121, 1.121])
        """
        xp = array_namespace(self.model)
        model = xp.reshape(self.model, (-1,))
        first = model.shape[0]
        is_of_model = bool(self.blocks) and max(span.stop for span in self.blocks.values()) == first
        blocks = dict(self.blocks) if is_of_model else {"model": slice(0, first)}
        for name, values in self.corrections.items():
            if name in blocks:
                raise ValueError(f"{name!r} names both a block of the model and corrections; rename one")
            blocks[name] = slice(first, first + values.shape[0])
            first = blocks[name].stop
        whole = xp.concat([model, *self.corrections.values()])
        view = self._view._replace(has_corrections=True)
        return self.recast(Fit, model=whole, corrections={}, blocks=blocks, _view=view)

    def save(self, path: FilePath, *, notes: Mapping[str, Any] | None = None) -> None:
        """Write the results to one ``.npz`` file, replaced atomically. The matrix and the prior stay behind.

        The name must end in ``.npz``, or have no ending. A file that holds other data is not replaced. ``notes`` are
        your own, of whatever JSON can hold, and come back as the loaded fit's.
        """
        save_fields(self, path, self.notes if notes is None else notes)

    @classmethod
    def load(cls, path: FilePath) -> "Fit":
        """Read what `save` wrote, into NumPy arrays. Without its matrix, it cannot be moved or appraised."""
        return Fit(**load_fields(path))

    def linearised(self) -> Linearised | None:
        """What the appraisal works from, if the fit has that.

        :meta private:
        """
        linearised = None if self._state is None else self._state.linearised
        return linearised and replace(linearised, view=self._view)

    def recast(self, kind: type[Kind], **changes: Any) -> Kind:
        """A fit of another class, with these fields changed or added.

        :meta private:
        """
        return kind(**{own.name: getattr(self, own.name) for own in fields(Fit)} | changes)

    def _reciprocal(self) -> "Fit":
        return self.recast(Fit, model=1 / self.model, _view=self._view._replace(is_reciprocal=True))

    def _noise_if_known(self) -> float | None:
        """The results can be printed and saved even once G has changed."""
        try:
            return self.noise
        except ChangedError:
            return None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the results, and leaves the run behind."""
        return self.__dict__ | {
            "_saved_noise": self._noise_if_known(),
            "tradeoff": None,
            "_state": None,
            "_ranks": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open a pickle of release 0.2 or earlier."""
        if "_counts" in state:
            summary = earlier_summary(state["_summary"], state["_counts"], state["_trouble"])
            state = state | {
                "method": "",
                "blocks": {},
                "notes": {},
                "_summary": summary,
                "_saved_noise": state["noise"],
            }
        self.__dict__.update({"group_weights": {}} | state)

    def __str__(self) -> str:
        return "\n".join(self._summary.lines(self, self._noise_if_known()))

    def __repr__(self) -> str:
        return f"<Fit of {math.prod(self.model.shape)} parameters: {self.status}>"

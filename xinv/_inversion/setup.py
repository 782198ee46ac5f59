"""From a problem and the caller's other arguments, to a checked inversion."""

from dataclasses import replace

import numpy as np

from xinv._core.checks import checked_bounds, one_of, whole_number
from xinv._core.protocols import Array, HostArray, Vector
from xinv._core.ranks import fingerprint
from xinv._core.space import Space
from xinv._inversion import counts
from xinv._inversion.arguments import Arguments
from xinv._inversion.forward import Forward
from xinv._inversion.gauss_newton import GaussNewton
from xinv._inversion.inversion import Inversion
from xinv._inversion.step_search import Iterate
from xinv._minimise import table
from xinv._objective.bounds import Bounds, Box
from xinv._objective.deviance import poisson
from xinv._objective.examination import examined
from xinv._objective.losses import KnownLoss, Loss, named_loss
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior, checked_prior
from xinv._objective.problem import Problem
from xinv._objective.transforms import Entrywise, bound_transform
from xinv.priors import blocks, damping
from xinv_portable.arrays import any_of

Limits = tuple[HostArray, HostArray]


def checked_inversion(forward: Forward, problem: Problem, arguments: Arguments) -> Inversion:
    """The problem is that of the forward operator, about a model of zeros."""
    return _Setup(forward, problem, arguments).inversion()


class _Setup:
    """Each step here needs the results of those before it."""

    def __init__(self, forward: Forward, problem: Problem, arguments: Arguments) -> None:
        self._forward = forward
        self._arguments = arguments
        self._context = problem.context
        self._models = problem.transform.models
        self._counts: Array | None = None
        if arguments.has_counts:
            self._counts = problem.reference_residual
            problem = counts.less_background(problem, arguments.background)
        is_robust = arguments.reject is not None or isinstance(arguments.misfit, Loss)
        if not (arguments.has_counts or isinstance(arguments.misfit, Loss)):
            is_robust |= named_loss(arguments.misfit, arguments.huber).is_robust
        self._reference_model = problem.checked_reference(arguments.reference)
        self._transform, self._reference = bound_transform(
            arguments.transform, problem.transform, self._reference_model
        )
        self._about_zeros = replace(problem, is_robust=is_robust)
        self._is_linear = forward.is_linear and self._transform.is_linear

    def inversion(self) -> Inversion:
        arguments = self._arguments
        linear = self._about_zeros
        if self._transform.basis is not None and self._is_linear:
            linear = linear.about(self._reference_model).with_operator(self._forward.operator, self._transform.basis)
        prior = self._bound_prior()
        default_model = self._take_default_model(prior)
        if not self._is_linear:
            problem = replace(linear, transform=self._transform, reference=0 * self._reference).scaled()
        elif self._transform.basis is not None:
            problem = replace(linear, transform=self._transform, reference=self._reference).scaled()
        else:
            problem = linear.about(None if self._reference_model is None else self._reference).scaled()

        objective = Objective(problem, prior, self._loss(problem), default_model=default_model)
        start = self._first_parameters(objective)
        objective = replace(objective, bounds=self._bounds(prior, start))
        self._check(objective)
        inversion = Inversion(objective, arguments.method, wording=arguments.wording)
        if not self._is_linear:
            return replace(inversion, gauss_newton=self._gauss_newton(objective, start))
        if start is None:
            return inversion
        return replace(inversion, start=self._padded((start - problem.reference) / problem.model_unit))

    def _padded(self, parameters: Vector) -> Vector:
        """With corrections of zero."""
        return self._context.ops.vector(parameters, self._unknown_count)

    @property
    def _unknown_count(self) -> int:
        return self._transform.size + sum(len(block.scales) for block in self._about_zeros.corrections.values())

    def _bound_prior(self) -> BoundPrior:
        """The caller's prior, followed by a block for each correction."""
        size = self._transform.size
        columns = f"{'G' if self._transform.basis is None else 'the basis'} has {size} columns"
        prior = checked_prior(
            damping() if self._arguments.prior is None else self._arguments.prior, "prior", size, columns
        )
        parts = {"the model": (size, prior)}
        for name, block in self._about_zeros.corrections.items():
            parts[f"corrections[{name!r}]"] = len(block.scales), block.prior or damping()
        whole = blocks(parts) if len(parts) > 1 else prior
        return BoundPrior(whole, self._context, Space(self._context.ops, self._unknown_count), prior)

    def _entropy_cells(self, prior: BoundPrior) -> HostArray:
        """Whether each parameter has entropy."""
        cells = np.zeros(self._unknown_count, bool)
        for span in prior.entropy_spans:
            cells[span] = True
        if cells[self._transform.size :].any():
            raise ValueError("corrections cannot have entropy as their prior; make them a block of the model")
        return cells[: self._transform.size]

    def _take_default_model(self, prior: BoundPrior) -> Vector | None:
        """Under entropy the reference is the default model, and the parameters are measured from zero."""
        if not prior.entropy_spans:
            return None
        xp = self._models.xp
        if self._context.dtype.kind == "c":
            raise ValueError("maximum entropy needs real G and d")
        if not self._transform.is_linear or self._arguments.strategy == "creeping":
            raise ValueError("entropy is that of the model itself, so it cannot go with a transform or with creeping")
        cells = self._models.reals(self._entropy_cells(prior)) > 0
        has_default = self._reference_model is not None and self._transform.basis is None
        default = self._reference if has_default else xp.ones_like(self._reference)
        if any_of(cells & (default <= 0)):
            raise ValueError("under entropy the reference is the default model, which must be positive")
        self._reference = xp.where(cells, xp.zeros_like(default), self._reference)
        return default

    def _loss(self, problem: Problem) -> KnownLoss:
        if self._counts is not None:
            return poisson(self._counts, problem.G.range)
        if isinstance(self._arguments.misfit, Loss):
            return examined(self._arguments.misfit, problem)
        return named_loss(self._arguments.misfit, self._arguments.huber)

    def _limits(self) -> Limits | None:
        """The bounds on the model, on the host."""
        bounds = self._arguments.bounds
        if isinstance(bounds, tuple | list):
            bounds = tuple(map(self._context.flat_model, bounds))
        limits = checked_bounds(bounds, self._models.length)
        if limits is not None and self._context.dtype.kind == "c":
            raise TypeError("bounds need real G and d")
        if self._counts is not None and self._forward.is_linear:
            return counts.not_below_zero(limits, self._models.length)
        return limits

    def _bounds(self, prior: BoundPrior, start: Vector | None) -> Bounds | None:
        limits = self._limits()
        if limits is None:
            return None
        lower, upper = limits
        if prior.entropy_spans and self._transform.basis is None:  # Entropy keeps its cells positive by itself.
            cells = self._entropy_cells(prior)
            if (upper[cells] <= 0).any():
                raise ValueError("entropy keeps the model positive, but the upper bound is not")
            lower = np.where(cells & (lower <= 0), -np.inf, lower)
        on_model = Box(self._models.reals(lower), self._models.reals(upper))
        box = self._transform.box_of(on_model, self._reference if start is None else start)
        if box is None or (self._transform.is_linear and not prior.entropy_spans):
            return Bounds(on_model, box)
        xp = self._models.xp
        return Bounds(on_model, box) if any_of(xp.isfinite(box.lower) | xp.isfinite(box.upper)) else None

    def _first_parameters(self, objective: Objective) -> Vector | None:
        """The caller's start, or one of our own where zeros would be a poor one."""
        transform = self._transform
        level = None
        if self._counts is not None and self._forward.is_linear:
            level = counts.flat_level(self._about_zeros, self._counts)
        if self._arguments.x0 is not None:
            start = transform.parameters_of(transform.checked_model(self._arguments.x0, "x0"), "x0")
            if objective.prior.entropy_spans:
                cells = self._models.reals(self._entropy_cells(objective.prior)) > 0
                if any_of(cells & (start <= 0)):
                    raise ValueError("x0 must be positive, as the model of greatest entropy is")
            return start
        if transform.is_linear:
            is_useful = level is not None and not objective.prior.entropy_spans
            return transform.parameters_of(self._models.zeros() + level, "the start") if is_useful else None
        if level is None and self._reference_model is None:
            level = _best_constant(objective.problem)
        try:
            return self._reference if level is None else transform.parameters_of(self._models.zeros() + level, "")
        except ValueError:  # That constant lies outside the range of the transform.
            return self._reference

    def _check(self, objective: Objective) -> None:
        """Refuse what cannot go together."""
        arguments = self._arguments
        if arguments.data_covariance is not None and (objective.loss.is_robust or arguments.reject is not None):
            raise ValueError(
                "robust misfits and reject judge each datum alone, so they need sigma, not data_covariance"
            )
        if objective.problem.weighting.estimates_groups and arguments.reject is not None:
            raise ValueError("reject judges data by their errors, so it cannot go with group_weights='estimated'")
        if objective.loss.is_deviance and arguments.reject is not None:
            raise ValueError("reject takes the errors as normal, which those of counts are not")
        self._context.require_alike(
            prior=objective.prior.description,
            misfit=objective.loss.name,
            transform=self._transform.description,
            method=arguments.method,
            reject=arguments.reject,
            **{"whether bounds is given": objective.bounds is not None},
        )
        table.chosen_method(objective, arguments.method)

    def _gauss_newton(self, objective: Objective, start: Vector | None) -> GaussNewton:
        assert start is not None
        arguments = self._arguments
        problem = objective.problem
        is_jumping = one_of(arguments.strategy, "strategy", ("jumping", "creeping")) == "jumping"
        if not is_jumping and arguments.reference is not None:
            raise ValueError("reference has no effect when creeping, which penalises the steps")
        max_steps = whole_number(arguments.max_steps, "max_steps", least=1)
        if objective.bounds is not None and objective.bounds.parameters is not None:
            start = objective.bounds.parameters.project(self._models.xp, start)
        if self._context.ranks:
            self._context.require_alike(x0=fingerprint(start), strategy=arguments.strategy, max_steps=max_steps)
        if isinstance(self._transform, Entrywise):
            self._transform.check(start)

        predicted = self._forward.first_prediction(problem, self._transform.model_of(start))
        problem.G.range.checked(predicted, "forward(x0)")
        linearised = problem if arguments.transform is None else self._forward.linearised(problem, start)
        return GaussNewton(
            forward=self._forward,
            start=Iterate(self._padded(start), predicted),
            first_linearised=linearised,
            reference=self._padded(self._reference) if is_jumping else None,
            max_steps=max_steps,
            checks_jacobian=arguments.check_jacobian,
        )


def _best_constant(problem: Problem) -> float:
    """The constant model that fits the data of a linear problem best, without its wild ones."""
    problem = problem.without_wild_data()
    A = problem.A
    ones = A.ops.vector(0 * problem.reference + 1, A.shape[1])
    image = A.forward(ones)
    (level,) = A.range.numbers(A.ops.div(A.range.dot(image, problem.b), A.range.dot(image, image)))
    return problem.model_unit * level

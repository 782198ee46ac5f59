"""What the inversion asks of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import scipy.sparse

from xinv._core.placement import host_backend
from xinv._core.protocols import HostArray
from xinv._core.space import Space
from xinv._objective.context import Context
from xinv._objective.proximal import GroupL1, Proximal, ProximalTerm
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.stacks import Stack
from xinv._operators.vetting import check_and_measure
from xinv._operators.waves import Lattice


class Inverse(NamedTuple):
    """A prior as a covariance. The model is free along the orthonormal columns of ``null``."""

    C: Operator | None
    """An inverse of L'L on the vectors orthogonal to ``null``. None is the identity."""
    null: HostArray


class SparseTerm(NamedTuple):
    """An l1 term as release 0.2 pickled it."""

    D: Operator | None
    factor: float
    parts: int


class Prior(ABC):
    """A prior, as the functions of `xinv.priors` return it. It can be pickled.

    It is not meant for subclassing: `roughness`, `covariance` and `proximal` take your own matrices and functions.

    Examples
    --------
    >>> from xinv import priors
    >>> priors.roughness([[1, -1]]) + 0.1 * priors.damping()
    <prior: roughness + 0.1 * damping>
    """

    __array_ufunc__ = None
    _has_penalty = True
    """Whether L is at hand. Otherwise it can only be made dense."""
    _has_squares = True
    """Whether L is more than zero."""
    _has_fixed_squares = False
    """Whether the damping leaves a part of L as it is."""
    _proximal_terms: tuple[ProximalTerm, ...] = ()
    _entropy_spans: tuple[slice, ...] = ()
    """The parts of the model whose entropy it adds."""
    _blocks: Mapping[str, slice] = MappingProxyType({})
    _default_damp: float | None = None
    _fingerprints: tuple[Fingerprint, ...] = ()
    """Those of the caller's operators in it. What is derived from them is kept, so they must stay as they are."""

    def __init__(self, description: str, size: int | None) -> None:
        self._description = description
        self._size = size

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open a pickle of release 0.2."""
        self.__dict__.update(state)
        if "_sparse_terms" in state:
            terms = self.__dict__.pop("_sparse_terms")
            self._proximal_terms = tuple(ProximalTerm(GroupL1(term.parts), term.D, term.factor) for term in terms)

    @abstractmethod
    def penalty_matrix(self, size: int) -> Operator:
        """The operator L of its quadratic part, for a model of this size."""

    @abstractmethod
    def _inverse(self, size: int, on_host: bool) -> Inverse | None:
        """The covariance form, or None where it is out of reach of the host, or of a device."""

    @abstractmethod
    def _inverse_cost(self, size: int) -> tuple[float, float]:
        """The cost of making that form and of a product with it, in entries of a sparse product."""

    @abstractmethod
    def _weighted(self, scaled: float, fixed: float) -> "Prior":
        """A prior without fixed parts: those that the damping scales times one factor, and the rest times another."""

    def _has_scaled_squares(self) -> bool:
        """Whether the damping scales a part of L."""
        return self._has_squares

    def _lattice(self) -> Lattice | None:
        """The grid of the model, if it knows one."""
        return None

    def _has_root(self) -> bool:
        """Whether it is a covariance, or is as simple to write as one."""
        return not self._has_penalty

    def _root(self, size: int) -> Operator:
        """An S with ``S S' = C``, if it `_has_root`."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Prior":
        raise TypeError(f"a prior of {self._description} cannot be added to another; give each a block of its own")

    def __mul__(self, factor: Any) -> "Prior":
        raise TypeError("a covariance or a smoother cannot be scaled; scale its matrix")

    def __rmul__(self, factor: Any) -> "Prior":
        return self * factor

    def __repr__(self) -> str:
        return f"<prior: {self._description}>"


class BoundTerm(NamedTuple):
    """A proximal term on a call's back end. The caller's operator is ``2 ** K.exponent`` times ``K``."""

    function: Proximal
    K: BoundOperator
    factor: float
    span: slice | None
    """The unknowns that K picks out, if that is all it does."""


class BoundPrior:
    """A prior on all the unknowns of a call. The caller's L is ``unit`` times this one's."""

    def __init__(self, prior: Prior, context: Context, space: Space, of_model: Prior | None = None) -> None:
        """``of_model`` is the caller's own prior, if this one goes on over corrections."""
        of_model = of_model or prior
        self._prior = prior
        self._context = context
        self.space = space
        self.description = of_model._description
        self.default_damp = of_model._default_damp
        self.blocks = dict(of_model._blocks)
        self.lattice = prior._lattice()
        self.has_L = prior._has_penalty
        self.has_squares = prior._has_squares
        self.has_fixed_part = prior._has_fixed_squares
        self.entropy_spans = tuple(slice(*span.indices(space.length)[:2]) for span in prior._entropy_spans)
        for watched in prior._fingerprints:
            watched.check("make the prior again")
        self.operators = tuple(watched.operator for watched in prior._fingerprints)
        """The caller's operators in it."""

        matrix = prior.penalty_matrix(space.length) if self.has_L else self._covariance()
        exponent = self._measured(matrix, adjoint=False) - 1
        self._exponent = exponent if self.has_L else -(exponent // 2)
        self.unit = 2.0**self._exponent
        self.is_plain = isinstance(matrix, Identity)
        self.terms = [self.bound_term(term) for term in prior._proximal_terms if _has_rows(term)]

    @property
    def has_scaled_terms(self) -> bool:
        """Whether the damping scales a term that is not quadratic."""
        return bool(self.entropy_spans) or any(not term.function.is_constraint for term in self.terms)

    @property
    def is_scaled(self) -> bool:
        """Whether the damping has any effect."""
        return self.has_scaled_terms or self._prior._has_scaled_squares()

    def weighted(self, scaled: float, fixed: float) -> "BoundPrior":
        """The prior without fixed parts: those that the damping scales times one factor, and the rest times another."""
        weighted = BoundPrior(self._prior._weighted(scaled, fixed), self._context, self.space)
        return weighted if self.terms else weighted.without_terms()

    def without_terms(self) -> "BoundPrior":
        """The prior without its proximal terms."""
        if not self.terms:
            return self
        bare = copy(self)
        bare.terms = []
        return bare

    def on_host(self) -> "BoundPrior":
        """The same prior in NumPy, where a sparse factor can be applied."""
        space = Space(host_backend().ops(self.space.ops.dtype, 1), self.space.length)
        return BoundPrior(self._prior, self._context, space)

    @cached_property
    def L(self) -> BoundOperator:
        return self._bound(self._prior.penalty_matrix(self.space.length), self._exponent)

    @cached_property
    def inverse(self) -> Inverse | None:
        """The covariance form, if it is within reach. It is in the caller's units."""
        return self._prior._inverse(self.space.length, self.space.ops.backend.on_host)

    @property
    def inverse_cost(self) -> tuple[float, float]:
        """The cost of making `inverse` and of a product with `C`, in entries of a sparse product."""
        return self._prior._inverse_cost(self.space.length)

    @cached_property
    def C(self) -> BoundOperator:
        return self._bound(self._covariance(), -2 * self._exponent)

    @property
    def null(self) -> HostArray:
        """The orthonormal columns that `C` leaves out, along which the model is free."""
        assert self.inverse is not None
        return self.inverse.null

    @cached_property
    def root(self) -> BoundOperator:
        """For a prior without L, an S with ``S S' = C``."""
        return self._bound(self._prior._root(self.space.length), -self._exponent)

    def bound_term(self, term: ProximalTerm) -> BoundTerm:
        """A term on these unknowns, with zero columns for those outside its span."""
        length = self.space.length
        span = term.span or slice(0, length)
        operator = Identity(span.stop - span.start) if term.operator is None else term.operator
        exponent = 0 if term.operator is None else self._measured(operator, adjoint=True)
        if operator.shape[1] < length:
            before, after = (_zeros(operator.shape[0], count) for count in (span.start, length - span.stop))
            operator = Stack([block for block in (before, operator, after) if block.shape[1]], axis=1)
        K = self._bound(operator, exponent)
        function = term.function.on_back_end(self._context, K.range)
        return BoundTerm(function, K, term.factor, span if term.operator is None else None)

    def _covariance(self) -> Operator:
        assert self.inverse is not None
        return self.inverse.C or Identity(self.space.length)

    def _measured(self, matrix: Operator, *, adjoint: bool) -> int:
        """The binary exponent of the size of a matrix in the prior."""
        if matrix.dtype.kind == "c" and self.space.ops.dtype.kind != "c":
            raise TypeError("prior is complex, so d must be complex too")
        return check_and_measure(matrix, self.space.ops, "the prior", adjoint=adjoint)[0]

    def _bound(self, operator: Operator, exponent: int) -> BoundOperator:
        return BoundOperator(operator, Space(self.space.ops, operator.shape[0]), exponent)


def checked_prior(prior: Any, name: str, size: int | None = None, counted: str = "") -> Prior:
    """A caller's prior, which if a size is given is for so many parameters. ``counted`` says where that comes from."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"{name} must come from xinv.priors, as roughness(L), covariance(C) or proximal(value, prox) do, "
            f"not {type(prior).__name__}"
        )
    if size is not None and prior._size not in (None, size):
        raise ValueError(f"{name} is for {prior._size} parameters, but {counted}")
    return prior


def _has_rows(term: ProximalTerm) -> bool:
    return term.operator is None or term.operator.shape[0] > 0


def _zeros(rows: int, columns: int) -> Operator:
    return coerce(scipy.sparse.csr_array((rows, columns), dtype="f"), "zeros")

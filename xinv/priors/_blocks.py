"""A prior of its own for each part of a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import scipy.linalg

from xinv._objective.prior import Inverse, Prior, checked_prior
from xinv._objective.shapes import as_grid
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.stacks import BlockDiagonal
from xinv.priors._roughness import Roughness


class _Block(NamedTuple):
    span: slice
    prior: Prior

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    def placed(self, inner: slice | None) -> slice:
        """A part of this block, or all of it, as a part of the whole model."""
        start, stop, _ = (inner or slice(None)).indices(self.size)
        return slice(self.span.start + start, self.span.start + stop)

    @property
    def is_scaled(self) -> bool:
        return self.prior._has_scaled_squares() or bool(self.prior._proximal_terms or self.prior._entropy_spans)


class _Blocks(Roughness):
    def __init__(self, blocks: dict[str, _Block]) -> None:
        parts = list(blocks.values())
        names = ", ".join(f"{name}: {block.prior._description}" for name, block in blocks.items())
        super().__init__(f"blocks ({names})", parts[-1].span.stop)
        self._named_parts = blocks
        self._parts = parts
        self._blocks = {name: block.span for name, block in blocks.items()}
        self._has_squares = any(block.prior._has_squares for block in parts)
        self._has_fixed_squares = any(block.prior._has_fixed_squares for block in parts)
        # A covariance is used through its products alone if each other block has one too, and is otherwise inverted.
        self._has_penalty = all(block.prior._has_penalty for block in parts) or not self._has_root()
        for block in parts:
            self._fingerprints += block.prior._fingerprints
            self._entropy_spans += tuple(map(block.placed, block.prior._entropy_spans))
            self._proximal_terms += tuple(
                term._replace(span=block.placed(term.span)) for term in block.prior._proximal_terms
            )
        defaults = {block.prior._default_damp for block in parts if block.is_scaled}
        self._default_damp = defaults.pop() if len(defaults) == 1 else None

    def _build_penalty(self, size: int) -> Operator:
        matrices = [block.prior.penalty_matrix(block.size) for block in self._parts]
        return Identity(size) if all(isinstance(L, Identity) for L in matrices) else BlockDiagonal(matrices)

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        covariances = []
        null_spaces = []
        for block in self._parts:
            inverse = block.prior._inverse(block.size, on_host)
            if inverse is None:
                return None
            covariances.append(inverse.C or Identity(block.size))
            null_spaces.append(inverse.null)
        return Inverse(BlockDiagonal(covariances), scipy.linalg.block_diag(*null_spaces))

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        setups, products = zip(*(block.prior._inverse_cost(block.size) for block in self._parts), strict=True)
        return sum(setups), sum(products)

    def _has_scaled_squares(self) -> bool:
        return any(block.prior._has_scaled_squares() for block in self._parts)

    def _has_root(self) -> bool:
        return all(block.prior._has_root() for block in self._parts)

    def _root(self, size: int) -> Operator:
        return BlockDiagonal([block.prior._root(block.size) for block in self._parts])

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        parts = self._named_parts.items()
        return _Blocks({name: block._replace(prior=block.prior._weighted(scaled, fixed)) for name, block in parts})


def blocks(parts: Mapping[str, tuple[Any, Prior]]) -> Prior:
    """Split the model into named parts, each with a prior of its own.

    One damping scales them all. To weigh one against another, multiply its prior by a factor, or make it `fixed`.

    Parameters
    ----------
    parts : dict
        Maps each name to a pair of a size and a prior, in the order of the columns of G. A grid or a shape will do for
        the size. The fit's ``blocks`` maps each name to its slice of the model.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import numpy as np, xinv
    >>> from xinv import priors
    >>> prior = priors.blocks({"spikes": (2, priors.sparsity()), "trend": (2, priors.smoothness((2,)))})
    >>> fit = xinv.invert(np.eye(4), [5, 0.3, 0, 9], prior=prior, damp=2)
    >>> fit.model[fit.blocks["spikes"]].round(4), fit.model[fit.blocks["trend"]].round(4)
    (array([4., 0.]), array([4., 5.]))
    """
    if not isinstance(parts, Mapping) or not parts:
        raise TypeError("parts must map one or more names to pairs (size, prior)")
    checked = {}
    first = 0
    for name, pair in parts.items():
        if not isinstance(name, str):
            raise TypeError(f"parts must have text for names, not {name!r}")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"parts[{name!r}] must be a pair (size, prior)")
        try:
            size = as_grid(pair[0]).size
        except TypeError:
            raise TypeError(f"the size of parts[{name!r}] must be a positive whole number, a shape or a Grid") from None
        prior = checked_prior(pair[1], f"the prior of {name!r}", size, f"that block has {size}")
        checked[name] = _Block(slice(first, first + size), prior)
        first += size
    return _Blocks(checked)

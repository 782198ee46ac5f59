"""Random entries that depend neither on the back end, nor on how many columns are drawn or how ranks share the rows."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np

Kind = Literal["normal", "uniform", "signs"]
KINDS = get_args(Kind)


class Draw(NamedTuple):
    """The rows from ``first`` on, of columns that have ``size`` in all. The entries have unit variance."""

    kind: Kind
    is_complex: bool
    first: int
    length: int
    size: int

    @property
    def parts(self) -> int:
        """The uniform numbers for an entry. Each takes one step of the generator, so others can be skipped."""
        return 2 if self.is_complex else 1

    def on_host(self, generator: np.random.Generator, columns: int) -> np.ndarray[Any, Any]:
        """In double precision, with shape (length, columns)."""
        values, bits = np.empty((columns, self.parts * self.length)), generator.bit_generator
        assert isinstance(bits, np.random.PCG64)
        for row in values:
            bits.advance(self.parts * self.first)
            generator.random(out=row)
            bits.advance(self.parts * (self.size - self.first - self.length))
        if self.kind == "normal":
            from scipy.special import ndtri

            values = ndtri(np.maximum(values, 2.0**-54))
        else:
            values = (values - 0.5) * 12**0.5 if self.kind == "uniform" else np.where(values < 0.5, -1.0, 1.0)
        return np.ascontiguousarray((values.view(complex) * 0.5**0.5 if self.is_complex else values).T)

"""Picks the storage for a sparse matrix from its structure."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from xinv_cpu.banded import Bands, find_bands
from xinv_cpu.reordering import Reordered, order_for_tiles
from xinv_cpu.rowwise import Rows, ScatteredRows
from xinv_cpu.slicing import slice_rows
from xinv_cpu.tape import TapeStepper
from xinv_portable.formats import Format, FormattedMatrix
from xinv_portable.structure import BandLayout

_SMALL = 1 << 15  # Entries below which CSR stays in cache, and another form would not repay its set-up.


class CpuMatrix(FormattedMatrix):
    """A checked CSR matrix."""

    def __init__(self, rows: Any, *, lean: bool) -> None:
        super().__init__(rows.shape)
        self._rows, self._lean = rows, lean

    def candidates(self, transpose: bool) -> Iterator[Format]:
        rows = self._rows
        if self._lean:
            yield ScatteredRows(rows) if transpose else Rows(rows)
            return
        if rows.indptr[-1] >= _SMALL:
            if self._bands:
                yield Bands(self._bands.transposed() if transpose else self._bands)
            if self._order is not None and (slices := slice_rows(rows, self._order, transpose=transpose)):
                yield Reordered(slices, self._order, transpose=transpose)
            if slices := slice_rows(rows, None, transpose=transpose):
                yield slices
        yield Rows(rows.T.tocsr() if transpose else rows)

    def stepper_for(self, ops: Any, directions: Sequence[bool], scale: float) -> Any:
        forms = [self._form(transpose) for transpose in directions]
        arrays = [form.arrays for form in forms if isinstance(form, Rows) and form.is_one_task]
        if ops.width > 1 or len(arrays) < len(forms) or len({_types(matrix) for matrix in arrays}) > 1:
            return None
        return partial(TapeStepper, ops, (arrays[0], arrays[-1]), scale)

    @cached_property
    def _bands(self) -> BandLayout | None:
        return find_bands(self._rows)

    @cached_property
    def _order(self) -> Any:
        return order_for_tiles(self._rows)

    def _release(self) -> None:
        self._rows = self._bands = self._order = None


def _types(arrays: Sequence[Any]) -> tuple[Any, ...]:
    """What Numba tells arrays apart by."""
    return tuple((array.dtype, array.flags.writeable, array.flags.aligned) for array in arrays)

"""Picks the storage for a sparse matrix from its structure."""

from typing import Any, TypeAlias

from xinv_cpu.banded import Bands
from xinv_cpu.reordering import Reordered, local_order
from xinv_cpu.rowwise import Rows, ScatteredRows
from xinv_cpu.sliced import Slices
from xinv_cpu.slicing import slice_rows
from xinv_portable.types import Product

_SMALL = 1 << 15  # Entries below which CSR stays in cache, and another form would not repay its set-up.

Form: TypeAlias = Bands | Slices | Reordered | Rows | ScatteredRows


class CpuMatrix:
    """A checked CSR matrix. Each direction's storage is built when it is first needed."""

    def __init__(self, rows: Any, *, lean: bool) -> None:
        self._rows = rows
        self._lean = lean
        self.forms: dict[bool, Form] = {}

    def prepare(self) -> None:
        for transpose in (False, True):
            self._form(transpose)

    def bind(self, ops: Any, *, transpose: bool, conjugate: bool) -> Product:
        return self._form(transpose).bind(ops, conjugate)

    def _form(self, transpose: bool) -> Form:
        rows = self._rows
        if transpose not in self.forms:
            large = rows.indptr[-1] >= _SMALL
            if self._lean:
                self.forms[transpose] = ScatteredRows(rows) if transpose else Rows(rows)
            elif large and (bands := Bands.from_rows(rows)):
                self.forms.update({False: bands, True: bands.transposed()})
            else:
                slices = _sliced(rows, transpose) if large else None
                self.forms[transpose] = slices or Rows(rows.T.tocsr() if transpose else rows)
            if len(self.forms) == 2:
                self._rows = None  # It may be our own conversion, which only the forms should keep alive.
        return self.forms[transpose]


def _sliced(rows: Any, transpose: bool) -> Slices | Reordered | None:
    order = local_order(rows)
    slices = slice_rows(rows, order, transpose=transpose)
    return slices if slices is None or order is None else Reordered(slices, order, transpose=transpose)

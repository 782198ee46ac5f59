"""The arithmetic of a multifrontal ``A = L D U`` without pivoting (Duff and Reid, 1983).

A front is a range of pivots, and the later rows that their elimination touches. Its panel has a row for each pivot, and
a column for each pivot and later row. Its update is the square matrix that it hands on to its parent, of which only
the upper triangle is used. Both exist once for each side: the first side is U, and the second is the transpose of L. A
symmetric or Hermitian matrix has only the first.

Each front is cut into tiles by its size alone, so the factor does not depend on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from xinv_cpu.blas import subtract_product
from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.tasks import pack, run, task_range

_PLAIN_ROWS = 4  # Pivots that are eliminated without BLAS.
_TILE_COLUMNS = 512


class Layout(NamedTuple):
    """The fronts, in an order in which each follows its children. All but the first two arrays are by front."""

    order: Array
    """The matrix's row for each pivot."""
    ranks: Array
    """The pivot for each of the matrix's rows."""
    bounds: Array
    """Of the pivots."""
    starts: Array
    """Of the later rows, in ``rows`` and ``places``."""
    rows: Array
    places: Array
    """Of those rows, among the columns of the parent's panel."""
    child_starts: Array
    children: Array
    panels: Array
    """Where each begins."""


@hot
def _tile_rows(count: int) -> int:
    """A tile is a rectangle, so a tall one wastes work below the diagonal, and a flat one is slow."""
    return min(max(count // 128 * 16, 32), 192)


@hot
def _add_children(layout: Any, front: int, first: int, last: int, stack: Array, updates: Array, target: Any) -> None:
    """Add what the children have for some of a front's rows. Entry (i, j) is at ``origin + i * distance + j``."""
    values, origin, distance = target
    for k in range(layout.child_starts[front], layout.child_starts[front + 1]):
        child = layout.children[k]
        places = layout.places[layout.starts[child] : layout.starts[child + 1]]
        for i in range(len(places)):
            if first <= places[i] < last:
                source, row = updates[child] + i * len(places), origin + places[i] * distance
                for j in range(i, len(places)):
                    values[np.uint64(row + places[np.uint64(j)])] += stack[np.uint64(source + j)]


@hot
def _assemble_task(
    task: int, layout: Any, front: int, matrix: Any, place_of: Array, stack: Array, updates: Array, factor: Array
) -> None:
    pointers, columns, entries = matrix
    pivot, origin = layout.bounds[front], layout.panels[front]
    width = layout.bounds[front + 1] - pivot
    height = width + layout.starts[front + 1] - layout.starts[front]
    first, last = task_range(task, _tile_rows(width), width)
    for k in range(np.uint64(origin + first * height), np.uint64(origin + last * height)):
        factor[k] = 0
    for i in range(first, last):
        row = layout.order[pivot + i]
        for k in range(pointers[row], pointers[row + 1]):
            rank = layout.ranks[columns[k]]
            if rank >= pivot + i:
                factor[origin + i * height + place_of[rank]] += entries[k]
    _add_children(layout, front, first, last, stack, updates, (factor, origin, height))


@hot
def _panel_task(task: int, gemm: int, factor: Array, scaled: Array, origin: int, height: int, rows: Any) -> None:
    """Update the panel's rows from ``middle`` to ``last`` by those from ``first`` to ``middle``."""
    first, middle, last = rows
    start, end = task_range(task, _TILE_COLUMNS, height - middle)
    subtract_product(
        gemm,
        (last - middle, end - start, middle - first),
        (scaled, first * height + middle, height),
        (factor, origin + first * height + middle + start, height),
        1.0,
        (factor, origin + middle * height + middle + start, height),
    )


@hot
def _update_task(
    task: int, gemm: int, layout: Any, front: int, factor: Array, scaled: Array, stack: Array, updates: Array
) -> None:
    width = layout.bounds[front + 1] - layout.bounds[front]
    below = layout.starts[front + 1] - layout.starts[front]
    height = width + below
    first, last = task_range(task, _tile_rows(below), below)
    subtract_product(
        gemm,
        (last - first, below - first, width),
        (scaled, width + first, height),
        (factor, layout.panels[front] + width + first, height),
        0.0,
        (stack, updates[front] + first * below + first, below),
    )
    target = stack, updates[front] - width * below - width, below
    _add_children(layout, front, width + first, width + last, stack, updates, target)


@hot
def _eliminate_row(
    factors: Array, scaled: Array, origin: int, height: int, row: int, last: int, pivot: Any, is_hermitian: bool
) -> None:
    """Divide a row by its pivot, and take it out of the rows up to ``last``.

    Each side's ``scaled`` rows are those of the other side before that division.
    """
    sides, reciprocal = len(factors), 1 / pivot
    for side in range(sides):
        own = factors[side, origin + row * height + row + 1 : origin + (row + 1) * height]
        copy = scaled[sides - 1 - side, row * height + row + 1 : (row + 1) * height]
        for j in range(len(own)):
            copy[j] = own[j].conjugate() if is_hermitian else own[j]
            own[j] *= reciprocal
    for side in range(sides):
        for i in range(row + 1, last):
            multiple = scaled[side, row * height + i]
            own = factors[side, origin + row * height + i : origin + (row + 1) * height]
            target = factors[side, origin + i * height + i : origin + (i + 1) * height]
            for j in range(len(own)):
                target[j] -= multiple * own[j]


@kernel
def factorise(
    board: Array,
    gemm: int,
    layout: Any,
    fronts: Array,
    matrices: Any,
    rule: Any,
    work: Any,
    factors: Array,
    pivots: Array,
) -> int:
    """Eliminate some fronts, whose children are done or among them. Returns how many pivots were replaced.

    ``matrices`` are the CSR arrays for each side. By the ``rule``, a pivot below ``least`` times its row's size becomes
    ``substitute`` times that size. In ``work`` are the stack, each front's place in that, and room for one front.
    """
    sizes, least, substitute, is_hermitian = rule
    stacks, updates, scaled, place_of = work
    replaced = 0
    for front in fronts:
        first, origin = layout.bounds[front], layout.panels[front]
        width = layout.bounds[front + 1] - first
        below = layout.starts[front + 1] - layout.starts[front]
        height = width + below
        for i in range(width):
            place_of[first + i] = i
        for i in range(below):
            place_of[layout.rows[layout.starts[front] + i]] = width + i
        for side in range(len(factors)):
            job = pack(_assemble_task, (layout, front, matrices[side], place_of, stacks[side], updates, factors[side]))
            run(board, -(-width // _tile_rows(width)), job)

        for start in range(0, width, _PLAIN_ROWS):
            end = min(start + _PLAIN_ROWS, width)
            for row in range(start, end):
                pivot, size = factors[0, origin + row * height + row], sizes[layout.order[first + row]]
                if is_hermitian:
                    pivot = (pivot + pivot.conjugate()) / 2
                if not abs(pivot.real) + abs(pivot.imag) > least * size:
                    pivot = (substitute if pivot.real > 0 else -substitute) * size
                    replaced += 1
                pivots[first + row] = pivot
                _eliminate_row(factors, scaled, origin, height, row, end, pivot, is_hermitian)
            # This is recursive halving, unrolled: each finished half updates the half that follows it.
            half = end & -end
            for side in range(len(factors) if end < width else 0):
                rows = end - half, end, min(end + half, width)
                job = pack(_panel_task, (gemm, factors[side], scaled[side], origin, height, rows))
                run(board, -(-(height - end) // _TILE_COLUMNS), job)

        for side in range(len(factors)):
            job = pack(_update_task, (gemm, layout, front, factors[side], scaled[side], stacks[side], updates))
            run(board, -(-below // _tile_rows(below)), job)
    return replaced

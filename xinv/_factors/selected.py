"""The entries of an inverse on the matrix's own pattern, from its factor alone (Takahashi, Fagan and Chin, 1973)."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._factors.frontal import Factor


def selected_inverse(factor: Factor, matrix: Any) -> Any:
    """For a matrix that equals its transpose, and may be complex. It costs about twice as much as the factor."""
    layout = factor.layout
    upper = scipy.sparse.triu(matrix[layout.order][:, layout.order], format="csr").astype(factor.dtype)
    (invert,) = scipy.linalg.get_lapack_funcs(["trtri"], dtype=factor.dtype)
    entry_rows = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
    place_of = np.empty(upper.shape[0], np.int64)
    inherited: dict[int, HostArray] = {}
    for front in reversed(range(len(layout.bounds) - 1)):
        first, last = layout.bounds[front : front + 2]
        width = last - first
        panel = factor.sides[0, layout.panels[front] : layout.panels[front + 1]].reshape(width, -1)
        triangle = np.triu(panel[:, :width], 1)
        np.fill_diagonal(triangle, 1)
        inverse_triangle = invert(triangle)[0]
        coupling = inverse_triangle @ panel[:, width:]
        dense = np.empty((panel.shape[1],) * 2, factor.dtype)
        dense[width:, width:] = corner = inherited.pop(front, np.zeros((0, 0)))
        dense[:width, width:] = side = -coupling @ corner
        dense[width:, :width] = side.T
        # The two triangles would drift apart in rounding, and the difference would grow from front to front.
        pivot = (inverse_triangle / factor.pivots[first:last]) @ inverse_triangle.T - side @ coupling.T
        dense[:width, :width] = (pivot + pivot.T) / 2

        place_of[first:last] = np.arange(width)
        place_of[layout.rows[layout.starts[front] : layout.starts[front + 1]]] = np.arange(width, len(dense))
        stored = slice(upper.indptr[first], upper.indptr[last])
        upper.data[stored] = dense[entry_rows[stored] - first, place_of[upper.indices[stored]]]
        for child in layout.children[layout.child_starts[front] : layout.child_starts[front + 1]].tolist():
            places = layout.places[layout.starts[child] : layout.starts[child + 1]]
            inherited[child] = dense.take(places, axis=0).take(places, axis=1)
    return (upper + scipy.sparse.triu(upper, 1).T).tocsr()[layout.ranks][:, layout.ranks]

"""From whatever the user has to an operator."""

from copy import copy
from typing import Any, cast

import array_api_compat as compat

from xinv._core.checks import as_array, is_sparse
from xinv._core.placement import backend_of, choose_backend, host_backend
from xinv._core.tracking import bare, untracked
from xinv._operators.base import Operator
from xinv._operators.dense import ArrayOperator
from xinv._operators.foreign import ForeignOperator
from xinv._operators.function import FunctionOperator
from xinv._operators.sparse import SparseOperator

_MOST_COPIED = 1 << 20  # Entries. Copying these takes a few milliseconds, and about 10 MB.


def coerce(value: Any, name: str) -> Operator:
    """Check a matrix or operator. Its storage is left until it is known where, and in which directions, it is used."""
    operator = coerce_tracked(value, name)
    for given in operator.tracked_arrays:
        untracked(given, name)
    return operator


def kept(value: Any, name: str) -> Operator:
    """As `coerce`, but for a result that will need it later: a small matrix is copied."""
    operator = coerce(value, name)
    if operator is value or operator.is_matrix_free or operator.stored_entries() > _MOST_COPIED:
        return operator
    if compat.is_torch_array(value):
        operator = coerce(bare(value).clone(), name)
    elif not is_sparse(value):
        array = next(operator._shared_arrays())
        operator = coerce(backend_of(array).xp.asarray(array, copy=True), name)
    elif hasattr(value, "tocsr"):  # JAX's matrices cannot change.
        operator = coerce(value.copy(), name)
    operator._is_private = True
    return operator


def coerce_tracked(value: Any, name: str) -> Operator:
    """The same for a caller that passes derivatives on."""
    if isinstance(value, Operator):
        return value
    if is_sparse(value):
        return SparseOperator(value, name)
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        return ForeignOperator(value, name)
    if callable(value):
        raise TypeError(f"{name} is a function; wrap it in xinv.FunctionOperator to give it a shape")
    array = as_array(value, name, tracked=True)
    if array.ndim != 2:
        hint = "; for a diagonal matrix use xinv.diags" if array.ndim == 1 else ""
        raise ValueError(f"{name} must be 2-D, not of shape {tuple(array.shape)}{hint}")
    return ArrayOperator(array, name)


def asoperator(
    A: Any,
    *,
    device: str | None = None,
    lean: bool = False,
    single_storage: bool = False,
    cusparse: bool = False,
    tune: bool = False,
    check_adjoint: bool = True,
) -> Operator:
    """Check and prepare a matrix once, for use in many solves.

    The operator may share the arrays of ``A``, so leave them unchanged while it is in use. Threads may share it.

    Parameters
    ----------
    A : matrix or operator
        A dense array of any array API library; a sparse matrix of SciPy, CuPy, PyTorch or JAX; a ``LinearOperator`` of
        SciPy, CuPy or PyLops; or an xinv operator.
    device : {"cpu", "cuda", "auto"}, optional
        Where to store it. Solves with the operator then run there. By default it stays where it is.
    lean : bool, default False
        Work straight from the caller's CSR or CSC arrays, at some cost in speed. Otherwise a sparse matrix is stored
        again for each direction, in at most twice its size.
    single_storage : bool, default False
        Round the entries of a sparse matrix to single precision, but keep the arithmetic in double. Products then read
        less memory. Each entry changes by up to 6e-8 of itself, and solves are verified against the rounded matrix.
    cusparse : bool, default False
        On a GPU, multiply through cuSPARSE instead of xinv's kernels, to see which is faster on your card. The steps
        then run without a CUDA graph.
    tune : bool, default False
        Time each format that can hold a sparse matrix, and on a GPU cuSPARSE too, and keep the fastest for each
        direction. Printing the operator says which. The choice, and so the last bits of a result, may differ from run
        to run. Otherwise the matrix's structure decides.
    check_adjoint : bool, default True
        Whether the first solve that needs a matrix-free operator's adjoint refuses one that fails a dot test.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, scipy.sparse, xinv
    >>> A = xinv.asoperator(scipy.sparse.csr_array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]]))
    >>> A.shape, A.H @ np.ones(3)
    ((3, 2), array([2., 3.]))
    """
    operator = coerce_tracked(A, "A")
    if tune and (lean or cusparse):
        raise ValueError("tune picks the format itself, so it cannot be combined with lean or cusparse")
    if single_storage:
        if not isinstance(operator, SparseOperator) or lean or cusparse:
            raise ValueError("single_storage needs a sparse matrix, and cannot be combined with lean or cusparse")
        operator = cast(SparseOperator, coerce(operator, "A"))._rounded()
    homes = [("A", home) for home in operator._residences()]
    backend = None
    if device is not None and (device != "auto" or all(home.movable for _, home in homes)):
        backend = choose_backend(device, ("A", host_backend()), homes)
    if cusparse and lean:
        raise ValueError("lean and cusparse cannot be combined: cuSPARSE is given a stored transpose")
    places = [backend] if backend else [home.backend for _, home in homes]
    if cusparse and device != "auto" and all(place is None or place.on_host for place in places):
        raise ValueError("cusparse needs a matrix on a GPU; pass device='cuda'")
    prepared = operator._prepare(backend, "cusparse" if cusparse else "lean" if lean else "timed" if tune else None)
    return prepared if check_adjoint else trusted(prepared)


def trusted(operator: Operator) -> Operator:
    """An equal operator whose adjoints are not tested."""
    if not operator.is_matrix_free:
        return operator
    operator = copy(operator)
    operator._parts = tuple(map(trusted, operator._parts))
    if isinstance(operator, FunctionOperator):
        operator._trusted = True
    return operator

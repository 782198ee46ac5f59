"""`eigsh` with SciPy's signature. Its many selections are made from the ends and the nearest values that xinv finds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray
from xinv._core.result import warn_caller
from xinv._eigen import eigsh as native
from xinv._eigen.routes import SMALL
from xinv._eigen.scipy_svds import converged, rtol_for, seed_of
from xinv._eigen.shift_invert import by_given_inverse
from xinv._operators.base import Operator
from xinv._solvers.lenient import lenient_operator
from xinv._spectrum.lanczos import lanczos
from xinv._spectrum.restarts import Request
from xinv_portable.arrays import to_numpy

Pairs = tuple[HostArray, Array]

_GLANCE = 60  # Lanczos steps. They find an end of the spectrum to about a hundredth of its width.


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """Some solutions of ``A x = w M x``, as `scipy.sparse.linalg.eigsh` gives them, by `xinv.eigsh`.

    Parameters
    ----------
    A : matrix or operator
        Hermitian.
    k : int, default 6
        How many.
    M : matrix or operator, optional
        The mass.
    sigma : float, optional
        A shift. `which` then judges ``1 / (w - sigma)``, or as `mode` says.
    which : {"LM", "SM", "LA", "SA", "BE"}
        The largest or the smallest in magnitude, the largest or the smallest, or half from each end.
    v0, rng : optional
        They seed the random start.
    ncv, maxiter, Minv
        They belong to ARPACK, and have no effect.
    tol : float, default 0
        As for `svds`.
    return_eigenvectors : bool, default True
        If false, only the values are returned.
    OPinv : operator, optional
        The inverse of ``A - sigma M``. It is used in the normal mode, if ``A`` or ``M`` has no entries.
    mode : {"normal", "buckling", "cayley"}
        The last two judge ``w / (w - sigma)`` and ``(w + sigma) / (w - sigma)``. In buckling, A is the definite one.

    Returns
    -------
    w, v : array
        The values in ascending order, and their vectors as columns. Values alone come in SciPy's order.

    Examples
    --------
    >>> from xinv.compat import eigsh
    >>> eigsh([[3, 0, 0], [0, -5, 0], [0, 0, 1]], 2)[0].round(6)
    array([-5.,  3.])
    """
    operator = lenient_operator(A, "A")
    mass = None if M is None else lenient_operator(M, "M")
    size = operator.shape[0]
    one_of(which, "which", ("LM", "SM", "LA", "SA", "BE"))
    mode = "normal" if sigma is None else one_of(mode, "mode", ("normal", "buckling", "cayley"))
    if whole_number(k, "k", least=1) >= size:
        return _all_of_a_dense_matrix(A, M, return_eigenvectors)
    seed = seed_of(rng, None if v0 is None else to_numpy(v0) if hasattr(v0, "device") else v0)
    settings = {"rtol": rtol_for(tol, operator.dtype), "seed": seed}

    if sigma is None:
        values, vectors = _without_shift(operator, mass, settings, k, which)
        places = _selected(values, k, which)
    else:
        sigma = real_number(sigma, "sigma", least=-np.inf)
        if mode == "buckling":  # The reciprocals solve ``M x = (1 / w) A x``.
            if not sigma:
                raise ValueError("sigma must not be zero in the buckling mode")
            operator, mass, sigma = mass or lenient_operator(scipy.sparse.eye_array(size), "M"), operator, 1 / sigma
        judged = {"normal": lambda t: t, "buckling": lambda t: -sigma * t, "cayley": lambda t: 1 + 2 * sigma * t}[mode]
        inverse = lenient_operator(OPinv, "OPinv") if OPinv is not None and mode != "buckling" else None
        find = partial(_found, operator, mass, settings, inverse)
        values, vectors, places = _about_shift(find, sigma, judged, k, which, size)
        if mode == "buckling":
            values = 1 / values

    places = places[np.argsort(values[places], kind="stable")]
    if not return_eigenvectors and sigma is None:
        keys = {"LM": np.abs(values), "SM": -np.abs(values), "SA": -values}.get(which, values)
        places = places[np.argsort(keys[places], kind="stable")]
    home = backend_of(vectors)
    found = home.asarray(values[places], np.finfo(operator.dtype).dtype)
    if not return_eigenvectors:
        return found
    return found, home.xp.take(vectors, home.xp.asarray(places, device=compat.device(vectors)), axis=1)


def _all_of_a_dense_matrix(A: Any, M: Any, return_eigenvectors: bool) -> Any:
    warn_caller("k is not below the order of A, so all the values are found, by scipy.linalg.eigh", RuntimeWarning)
    if scipy.sparse.issparse(A) or hasattr(A, "matvec") or hasattr(M, "matvec"):
        raise TypeError("k must be below the order of A, unless A is a dense array and M has entries")
    return scipy.linalg.eigh(A, M, eigvals_only=not return_eigenvectors)


def _found(
    A: Operator, mass: Operator | None, settings: dict[str, Any], inverse: Operator | None, k: int, **goal: Any
) -> Pairs:
    has_entries = not A.is_matrix_free and not (mass and mass.is_matrix_free)
    if inverse is None or has_entries or A.shape[0] <= SMALL:
        found = converged(native.eigsh, A, k, mass=mass, **settings, **goal)
        return to_numpy(found.values).astype(float), found.vectors

    def attempts(pencil: Any, _: Any) -> Any:
        return [by_given_inverse(pencil, lambda right: np.ldexp(1.0, pencil.A.exponent) * (inverse @ right))]

    request = Request.checked(A.shape, A.dtype, k, "smallest", settings["rtol"], None, None, False)
    operators = {"A": A} | ({"mass": mass} if mass else {})
    found = converged(native.eigenpairs, operators, request, goal["near"], settings["seed"], "cpu", None, attempts)
    return to_numpy(found.values).astype(float), found.vectors


def _selected(judged: HostArray, k: int, which: str) -> HostArray:
    order = np.argsort(np.abs(judged) if which.endswith("M") else judged, kind="stable")
    if which == "BE":
        return np.append(order[: k // 2], order[len(order) - (k - k // 2) :])
    return order[-k:] if which.startswith("L") else order[:k]


def _without_shift(A: Operator, mass: Operator | None, settings: dict[str, Any], k: int, which: str) -> Pairs:
    """Pairs among which the wanted ones are."""
    find = partial(_found, A, mass, settings, None)
    if A.shape[0] <= max(SMALL, 4 * k):
        return find(A.shape[0], which="smallest")
    if which == "SM":
        return find(k, near=0.0)
    if which != "LM" and which != "BE":
        return find(k, which="largest" if which == "LA" else "smallest")
    upper = find(k if which == "LM" else k - k // 2, which="largest")
    # A glance at the lower end mostly shows that it has nothing as large.
    if which == "LM" and mass is None and _least_roughly(A) > -0.9 * upper[0][0]:
        return upper
    count = k if which == "LM" else k // 2
    if not count:
        return upper
    lower = find(count, which="smallest")
    return np.append(lower[0], upper[0]), backend_of(upper[1]).xp.concat([lower[1], upper[1]], axis=1)


def _least_roughly(A: Operator) -> float:
    run = lanczos(A, _GLANCE, reorthogonalize=False)
    return float(scipy.linalg.eigvalsh_tridiagonal(run.diagonal, run.off_diagonal)[0])


def _about_shift(
    find: Callable[..., Pairs], sigma: float, judged: Callable[[Any], Any], k: int, which: str, size: int
) -> tuple[HostArray, Array, HostArray]:
    """Ever more of the nearest pairs, until no further one could be selected. The last result has their places."""
    count = size if size <= SMALL else k
    while True:
        values, vectors = find(count, near=sigma)
        with np.errstate(divide="ignore"):
            inverses = 1 / (values - sigma)
        # Any further value has its inverse between these two.
        bounds = judged((1 - 1e-9) * np.abs(inverses).min() * np.array([-1.0, 1.0]))
        rivals = np.append(bounds, np.clip(0, bounds.min(), bounds.max())) if count < size else np.zeros(0)
        places = _selected(np.append(judged(inverses), rivals), k, which)
        if places.max() < count:
            return values, vectors, places
        count = min(2 * count + 2, size)

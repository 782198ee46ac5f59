"""Keeps CuPy from reusing memory that another library's stream may still read.

DLPack orders the hand-over of an array, but not its release. Once the other library drops a result, CuPy's pool gives
the block to the next allocation, however much work on it is pending. So a call first waits for those streams.
"""

from typing import Any

import array_api_compat as compat

from xinv_portable.arrays import to_cupy

_borrowers: dict[int, frozenset[tuple[Any, Any]]] = {}
"""For each card, the namespace and the device of the libraries that were given arrays."""


def lend(array: Any, xp: Any, device: Any) -> Any:
    """A CuPy array as one of another library, without a copy."""
    card = array.device.id
    if not compat.is_jax_namespace(xp):  # JAX holds an array until all work on it has ended.
        _borrowers[card] = _borrowers.get(card, frozenset()) | {(xp, device)}
    # The library names its stream to CuPy, which makes that wait for our work.
    with array.device:
        return xp.from_dlpack(array)


def wait_for_borrowers(card: int) -> None:
    """Make CuPy's current stream wait for the current stream of each. The host does not wait."""
    import cupy

    for xp, device in _borrowers.get(card, ()):
        stream = cupy.cuda.get_current_stream()
        to_cupy(xp.empty((1,), device=device))
        stream.use()  # A library that is itself built on CuPy may have changed it.

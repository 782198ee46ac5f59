"""Output files, replaced atomically."""

import os
import pathlib
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from xinv._io.streams import Path, checked_path


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside a file, and take its place only once the writing is complete.

    Parameters
    ----------
    path : str or path
        The file. If the writing fails, it stays as it was.

    Yields
    ------
    stream
        It takes bytes.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with xinv.tools.replacing(path := pathlib.Path(folder, "x.npy")) as stream:
    ...         np.save(stream, [1.0, 2.0])
    ...     np.load(path)
    array([1., 2.])
    """
    path = pathlib.Path(checked_path(path)).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

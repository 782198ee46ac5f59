"""From a path to the bytes that it stands for."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from xinv._io.limits import check_expansion

Path = str | os.PathLike[str]

_CHUNK = 1 << 24


def checked_path(path: Path) -> str:
    """Refuse what `open` would take for a descriptor."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}")
    return os.fspath(path)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A stream that can seek, with any gzip undone."""
    with open(checked_path(path), "rb", buffering=0) as file:  # A buffer would copy the whole file once more.
        stream = file if file.seekable() else io.BytesIO(file.read())
        yield _unzipped(stream, os.fspath(path)) if starts_with(stream, b"\x1f\x8b") else stream


def _unzipped(stream: IO[bytes], path: str) -> IO[bytes]:
    """The size in a gzip's trailer wraps around and may lie, so the growth is watched instead."""
    stored, expanded = size_of(stream), io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=stream) as zipped:
            while expanded.write(zipped.read(_CHUNK)):
                check_expansion(expanded.tell(), stored, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: the compressed data are damaged: {error}") from None
    expanded.seek(0)
    return expanded


def size_of(stream: IO[bytes]) -> int:
    """In bytes. The stream is left at its start."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def starts_with(stream: IO[bytes], *magics: bytes) -> bool:
    """The stream is left at its start."""
    start = stream.read(max(map(len, magics)))
    stream.seek(0)
    return start.startswith(magics)


def plain_text(stream: IO[bytes], path: str) -> bytes:
    """Undo what editors and shells add: byte-order marks, UTF-16, old Mac line ends and DOS's end-of-file mark."""
    text = stream.read()
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", errors="replace").encode()
    text = text.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if not text or text.isspace():
        raise ValueError(f"{path}: the file is empty")
    return text if b"\n" in text else text.replace(b"\r", b"\n")

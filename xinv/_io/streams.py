"""From a path to the bytes that it stands for."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from xinv._io.limits import check_expansion

Path = str | os.PathLike[str]

_CHUNK = 1 << 24
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # For text without a byte-order mark. The last takes any bytes.
_LAST_NUMBER = re.compile(r"[.](\d*)([EeDd][+-]?\d*)?\s*$")
_TAIL = 1 << 14  # Characters.
_EVEN_EXPONENTS, _EVEN_DECIMALS = 2, 50
"""So many lines that end alike show a fixed format. Numbers that drop their last zeros often end alike by chance."""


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


def plain_text(content: bytes, path: str) -> str:
    """The text of a file, without old Mac line ends and DOS's end-of-file mark."""
    from bs4 import UnicodeDammit

    text = (UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or "").removesuffix("\x1a")
    if not text or text.isspace():
        raise ValueError(f"{path}: the file is empty")
    text = text if "\n" in text else text.replace("\r", "\n")
    if not text[-1].isspace() and _is_cut_short(text[-_TAIL:].splitlines()[1:]):
        raise cut_short(path, text.count("\n") + 1)
    return text


def cut_short(path: str, line: int) -> ValueError:
    """The refusal of a file whose last number may have lost its end."""
    return ValueError(
        f"{path}, line {line}: the file stops within its last number, and may have been cut short; "
        "if it is whole, add a line end"
    )


def _is_cut_short(lines: list[str]) -> bool:
    """Whether the lines end in numbers of one fixed format, but the last has only the start of one."""
    if len(lines) <= _EVEN_EXPONENTS:
        return False
    *earlier, last = map(_ending_of, lines[-_EVEN_DECIMALS - 1 :])
    decimals, exponent = earlier[-1]
    needed = _EVEN_EXPONENTS if exponent else _EVEN_DECIMALS
    is_fixed = decimals >= 3 and earlier[-needed:] == [earlier[-1]] * needed
    # A number with a whole exponent has lost nothing, and a last line without a point holds something else.
    return is_fixed and (0, 0) < last < earlier[-1] and (not exponent or last[1] < exponent)


def _ending_of(line: str) -> tuple[int, int]:
    """The counts of the decimals of a line's last number, and of the characters of its exponent."""
    found = _LAST_NUMBER.search(line[-64:])
    return (len(found[1]), len(found[2] or "")) if found else (0, 0)

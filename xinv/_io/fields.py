"""From the text of a table to its lines, and from a line to its fields."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|!)+')

_BREAK = "\ue000"  # Stands for a line break within a quoted field.
_QUOTED = re.compile(r'^[ \t]*(?:#|%|//|!).*|(?:^|(?<=[,;\t ]))"(?:[^"]|"")*+"(?=[,;\s]|$)', re.MULTILINE)
_DITTO = re.compile(r'" *\n(?=(?:[^\n\d]*\d[.\d]*+[,;\t ]){3}).*[,;\t ]"', re.DOTALL)
_REMARK = re.compile(r"\s#\s[^\"]*$")
_BLANK = re.compile(r'[\s,;"]*$')
_WORD = re.compile(r'\([^()]*\)(?!\S)|\[[^][]*\](?!\S)|(?:"(?:[^"]|"")*"|[^\s"]+)(?:\s*(?:\([^()]*\)|\[[^][]*\]))?')


class Row(NamedTuple):
    """The fields of a line, and its number from 1."""

    line: int
    fields: list[str]


def normalised(text: str, path: str) -> str:
    """With plain line ends, and each row on one line, whatever its quoted fields hold."""
    if "\0" in text[:4096]:
        raise ValueError(f"{path}, line 1: this is no text, nor a format that xinv reads; save a workbook as CSV")
    plain = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace(_BREAK, "?")
    plain = plain.replace("\r\n", "\n").replace("\r", "\n")
    return _QUOTED.sub(_on_one_line, plain) if '"' in plain else plain


def _on_one_line(field: re.Match[str]) -> str:
    """A lone quote at the end of two rows is a ditto mark, and must not swallow the second."""
    return field[0] if _DITTO.fullmatch(field[0]) else field[0].replace("\n", _BREAK)


def lines_of(text: str, *, blanks: bool = False) -> Iterator[tuple[int, str]]:
    """Each line of a `normalised` text, with the number at which it starts in the file."""
    number = 1
    for line in io.StringIO(text):
        if blanks or not is_blank(line):
            yield number, line.rstrip("\n")
        number += 1 + line.count(_BREAK)


def has_quoted_breaks(text: str) -> bool:
    """Whether the lines of a `normalised` text are fewer than the file's."""
    return _BREAK in text


def is_blank(line: str) -> bool:
    """A spreadsheet writes an empty row as its delimiters."""
    return bool(_BLANK.match(line))


def is_number(field: str) -> bool:
    """With either decimal mark, and Fortran's exponents too."""
    return bool(NUMBER.fullmatch(field))


def to_float(field: str) -> float:
    """Of a field that `is_number`."""
    return float(field.replace(",", ".").lower().replace("d", "e"))


def split(line: str, delimiter: str | None) -> list[str]:
    """The fields of a line, without the empty ones at its end. Without a delimiter, any run of spaces parts them."""
    if "#" in line and (remark := _REMARK.search(line)) and _is_remark(line[: remark.start()], remark[0], delimiter):
        line = line[: remark.start()]
    line = line.replace(_BREAK, " ")
    if delimiter is None:
        fields = [
            word.replace('""', "\0").replace('"', "").strip("\0").replace("\0", '"') for word in _WORD.findall(line)
        ]
    elif '"' in line:
        if len(line) >= csv.field_size_limit():  # So long a field is no number, and the limit is the whole process's.
            line = _QUOTED.sub(lambda field: field[0] if len(field[0]) < 1000 else '"..."', line)
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            fields = line.split(delimiter)
    else:
        fields = line.split(delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_remark(before: str, after: str, delimiter: str | None) -> bool:
    """Otherwise the # lies within a text field, as in "Well # 7", and the row goes on."""
    if delimiter is None or is_number(before.rpartition(delimiter)[2].strip()):
        return True
    later = after.split(delimiter)[1:]
    return len(later) <= before.count(delimiter) and not any(is_number(field.strip()) for field in later)

"""Fortran's formats for reading numbers: where each field of a line lies, and what it means."""

import re
from typing import NamedTuple

_ITEM = re.compile(
    r"(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,3})X|TR(?P<right>\d{1,3})|T(?P<tab>[1-9]\d{0,2})|(?P<group>\d{0,4})\("
    r"|(?P<count>\d{0,4})(?:I|E[SN]|[EDFG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,2}))?(?:E\d)?|BN|S[SP]?|[,:]"
)
_MOST_ITEMS, _DEEPEST = 10_000, 8


class Field(NamedTuple):
    """``scale`` applies only to a number without an exponent, and ``decimals`` only to one without a point."""

    start: int
    end: int
    decimals: int
    scale: int


class Format(NamedTuple):
    """The fields of the first line, and of each later one, for which Fortran goes back to the last group."""

    first: list[Field]
    later: list[Field]


def formats_in(line: str) -> list[Format] | None:
    """Those between the outermost brackets of a line in capitals, or None if any is not understood."""
    text, formats, place = "".join(line.split()), [], 0
    while (place := text.find("(", place)) >= 0:
        try:
            items, restart, place = _group(text, place + 1, 0)
        except ValueError:
            return None
        first, scale = _fields(items, 0)
        formats.append(Format(first, _fields(items[restart:], scale)[0]))
    return formats if all(format_.later for format_ in formats) else None


def _group(text: str, place: int, depth: int) -> tuple[list[re.Match[str]], int, int]:
    """The items up to the closing bracket with their repeats written out, where the last group starts, and the end."""
    items, restart = list[re.Match[str]](), 0
    while not text.startswith(")", place):
        if depth > _DEEPEST or not (item := _ITEM.match(text, place)):
            raise ValueError(text)
        inner, place = [item], item.end()
        if item["group"] is not None:
            restart, (inner, _, place) = len(items), _group(text, place, depth + 1)
        if len(items) + (repeats := int(item["group"] or item["count"] or 1)) * len(inner) > _MOST_ITEMS:
            raise ValueError(text)
        items += inner * repeats
    return items, restart, place + 1


def _fields(items: list[re.Match[str]], scale: int) -> tuple[list[Field], int]:
    fields, column = [], 0
    for item in items:
        if item["scale"]:
            scale = int(item["scale"])
        elif item["tab"]:
            column = int(item["tab"]) - 1
        elif item["skip"] is not None or item["right"]:
            column += int(item["skip"] or item["right"] or 1)
        elif item["width"]:
            fields.append(Field(column, column := column + int(item["width"]), int(item["decimals"] or 0), scale))
    return fields, scale

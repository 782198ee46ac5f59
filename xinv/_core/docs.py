"""Sharing parts of docstrings."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def filled_from(**parts: str) -> Callable[[Function], Function]:
    """A decorator that fills in a docstring's ``{placeholders}``."""

    def fill(function: Function) -> Function:
        if function.__doc__:
            function.__doc__ = inspect.cleandoc(function.__doc__).format_map(parts)
        return function

    return fill

"""The one loop for all that needs a fit to set up the next: fit again, until it settles."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from xinv._core import interruption

Setting = TypeVar("Setting")
Outcome = TypeVar("Outcome")


class Refitted(NamedTuple, Generic[Setting, Outcome]):
    """The last fit, the setting that gave it, and whether that was because nothing was left to change."""

    setting: Setting
    outcome: Outcome
    is_settled: bool


def refit(
    fit: Callable[[Setting], Outcome],
    revised: Callable[[Setting, Outcome], Setting | None],
    setting: Setting,
    most_fits: int,
) -> Refitted[Setting, Outcome]:
    """Fit, and revise the setting by the outcome, until `revised` gives None. An interruption ends it too."""
    fits = 0
    while True:
        outcome = fit(setting)
        fits += 1
        following = None if interruption.obeyed() else revised(setting, outcome)
        if following is None or fits == most_fits:
            return Refitted(setting, outcome, following is None)
        setting = following


def is_within(value: float, other: float, factor: float) -> bool:
    """Whether two numbers that are not negative differ by at most a factor."""
    return value <= factor * other and other <= factor * value

"""What a user can tell the reader, and the wording that its messages and notes share."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from epijax._errors import EpijaxError

_CHOICES = {
    "counts": ("cumulative", "incident"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "measure": ("cases", "deaths", "recovered"),
    "repeats": ("last", "sum"),
    "weeks": ("epi", "iso"),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, which documents them."""

    place: str | None = None
    date_column: str | None = None
    cases_column: str | None = None
    deaths_column: str | None = None
    place_column: str | None = None
    counts: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    year: int | None = None
    weeks: str | None = None
    repeats: str | None = None
    add_up: bool = False
    measure: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    max_gb: float = 2.0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise EpijaxError(f"{getattr(self, name)!r} is not a choice here. Give {option(name, *choices)}.")
        if self.year is not None and not (isinstance(self.year, int) and 1700 <= self.year <= 2200):
            raise EpijaxError(f"{option('year')} must be a year such as 2020, not {self.year!r}.")
        if not (isinstance(self.max_gb, int | float) and self.max_gb > 0):
            raise EpijaxError(f"{option('max_gb')} must be a positive number, not {self.max_gb!r}.")


def option(name: str, *values: str | bool) -> str:
    """An option as it is typed on the command line and in Python."""
    flag = "--" + name.replace("_", "-")
    if not values:
        return f"{flag} ({name}=)"
    return " or ".join(f"{flag}{'' if value is True else f' {value}'} ({name}={value!r})" for value in values)


def listed(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """The first few items, short and free of control characters, since they come from the user's file."""
    texts = ["".join(filter(str.isprintable, str(item)[:80])) for item in items]
    return separator.join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def on_days(dates: Iterable[object]) -> str:
    """Dates for a note: all of a few, or the number and the range of many."""
    days = pd.DatetimeIndex(dates).unique().sort_values()
    if len(days) <= 4:
        return "on " + ", ".join(days.strftime("%Y-%m-%d"))
    return f"on {len(days):,} days from {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}"

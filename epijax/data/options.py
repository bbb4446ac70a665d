"""What a user can tell the reader, and the wording that its messages and notes share."""

import shlex
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import dated, joined, tr

_CHOICES = {
    "counts": ("cumulative", "incident", "rows"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "measure": ("cases", "deaths", "admissions", "recovered"),
    "repeats": ("last", "sum"),
    "weeks": ("epi", "iso"),
    "week_date": ("start", "end"),
}

Where: TypeAlias = Mapping[str, object] | str | Iterable[str]


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, which documents them."""

    places: tuple[str, ...] | None = ()  # None for all of them.
    copies: bool = False  # Whether every dated copy is wanted, and not only the latest.
    where: tuple[tuple[str, str], ...] = ()
    keep: tuple[str, ...] = ()
    date_column: str | None = None
    cases_column: str | None = None
    deaths_column: str | None = None
    admissions_column: str | None = None
    place_column: str | None = None
    counts: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    year: int | None = None
    weeks: str | None = None
    week_date: str | None = None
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

    @property
    def stated(self) -> dict[str, str]:
        """The columns that were named, by measure."""
        named = {"cases": self.cases_column, "deaths": self.deaths_column, "admissions": self.admissions_column}
        return {measure: name for measure, name in named.items() if name}

    def leading(self, measures: Collection[str]) -> set[str]:
        """Of a table's `measures`, the cases, the deaths and any that was named; without those, all of them."""
        return {"cases", "deaths", *self.stated}.intersection(measures) or set(measures)


def several(given: object) -> list[str]:
    """One value, or any number of them, as text."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(item) for item in given]
    return [] if given is None else [str(given)]


def conditions(where: Where | None) -> tuple[tuple[str, str], ...]:
    """`where` as pairs of a column and a value."""
    if isinstance(where, Mapping):
        pairs = [[(str(column), value) for value in several(values)] for column, values in where.items()]
        if not all(pairs):
            raise EpijaxError(f"where={where!r} gives a column no value. For its empty cells, give ''.")
        return tuple(pair for column in pairs for pair in column)
    parts = [text.partition("=") for text in several(where)]
    for column, sign, _ in parts:
        if not (sign and column.strip()) or column.endswith(("!", "<", ">")):
            raise EpijaxError(
                f"--where takes COLUMN=VALUE (where={{'COLUMN': 'VALUE'}}), not {column + sign!r}. "
                "To keep several values, repeat it."
            )
    return tuple((column.strip(), value) for column, _, value in parts)


def option(name: str, *values: str | bool) -> str:
    """An option as it is typed on the command line and in Python."""
    flag = "--" + name.replace("_", "-")
    if not values:
        return f"{flag} ({name}=)"
    return either(
        f"{flag}{'' if value is True else f' {shlex.quote(str(value))}'} ({name}={value!r})" for value in values
    )


def either(texts: Iterable[str]) -> str:
    return joined(tr(" or "), texts)


def where_option(column: str, value: str) -> str:
    column, value = shown(column), shown(value)
    return f"--where {shlex.quote(f'{column}={value}')} (where={{{column!r}: {value!r}}})"


def shown(text: object) -> str:
    """Text from the user's file, on one line and free of control characters."""
    return "".join(filter(str.isprintable, " ".join(str(text)[:160].split())))


def listed(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """The first few items of a file, and the number of the rest."""
    texts = list(items)
    return with_more(separator.join(map(shown, texts[:most])), len(texts) - most)


def with_more(some: str, rest: int) -> str:
    return tr("{some} and {rest} more", some=some, rest=rest) if rest > 0 else some


def on_days(dates: Iterable[object]) -> str:
    """Dates for a note: all of a few, or the number and the range of many."""
    days = pd.DatetimeIndex(dates).unique().sort_values()
    if len(days) <= 4:
        return tr("on {dates}", dates=joined(", ", (dated(day, "figures") for day in days)))
    first, last = dated(days[0], "figures"), dated(days[-1], "figures")
    return tr("on {n} days from {first} to {last}", n=len(days), first=first, last=last)

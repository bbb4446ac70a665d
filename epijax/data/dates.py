"""Dates as people spell them."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import epiweeks
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.options import Options, option

_MONTHS = (
    "january janeiro enero",
    "february fevereiro febrero",
    "march marco marzo",
    "april abril",
    "may maio mayo",
    "june junho junio",
    "july julho julio",
    "august agosto",
    "september setembro septiembre setiembre",
    "october outubro octubre",
    "november novembro noviembre",
    "december dezembro diciembre",
)
_MONTH = {name[:n]: at + 1 for at, names in enumerate(_MONTHS) for name in names.split() for n in (3, 4, 12)}
_TIME = re.compile(r"(?<=\d)(t|,?\s+)\d{1,2}[:h]\d\d.*")
_WEEKDAY = re.compile(
    r"^((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|(segunda|terca|quarta|quinta|sexta)(-feira)?"
    r"|seg|ter|qua|qui|sex|sab(ado)?|dom(ingo)?|lunes|martes|miercoles|jueves|viernes)\b"
)
_NOISE = {"de", "del", "of", "st", "nd", "rd", "th", "o", "x"}  # R puts an X before a header that starts with a digit.
_WEEK_WORDS = {"w", "ew", "se", "s", "wk", "week", "sem", "semana", "epi"}
_SERIAL_ZERO = dt.date(1899, 12, 30)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@lru_cache(maxsize=16384)
def _tokens(text: str) -> tuple[str, ...]:
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold().strip()
    plain = re.sub(r"^(\d{5,8})[.,]\d+$", r"\1", _WEEKDAY.sub("", _TIME.sub("", plain)))
    plain = re.sub(r"^(\d\d)[., ](\d{3})$|^(\d+)\.0$", r"\1\2\3", plain)  # A serial number, formatted as a number.
    return tuple(token for token in re.findall(r"[0-9]{1,12}|[^\W\d_]+", plain) if token not in _NOISE)


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


def _day(tokens: tuple[str, ...], order: str) -> dt.date | None:
    """The date that the tokens spell, with `order` deciding only what they leave open."""
    try:
        if len(tokens) == 1 and len(tokens[0]) == 5:
            return _SERIAL_ZERO + dt.timedelta(int(tokens[0])) if 20_000 < int(tokens[0]) < 70_000 else None
        if len(tokens) == 1 and len(tokens[0]) == 8:
            tokens = (tokens[0][:4], tokens[0][4:6], tokens[0][6:])
        first, second, _ = tokens
        if len(first) == 4 and first.isdigit():
            order = "ymd"
        elif first in _MONTH:
            order = "mdy"
        elif second in _MONTH and order == "mdy":
            order = "dmy"
        part = dict(zip(order, tokens, strict=True))
        day = dt.date(_year(part["y"]), _MONTH.get(part["m"]) or int(part["m"]), int(part["d"]))
    except (ValueError, OverflowError):
        return None
    return day if 1700 <= day.year <= 2200 else None


def looks_like_date(text: str) -> bool:
    return any(_day(_tokens(text), order) for order in _ORDERS)


@lru_cache(maxsize=16384)
def is_remark(text: str) -> bool:
    """Whether a cell of the date column is blank or words, as in a footnote or a row of totals."""
    tokens = _tokens(text)
    words = [token for token in tokens if not token.isdigit()]
    return len(words) == len(tokens) or any(len(w) > 2 and w not in _MONTH and w not in _WEEK_WORDS for w in words)


def parse(
    cells: pd.Series, others: Iterable[str], *, weekly: str, usual: str | None, options: Options, notes: list[str]
) -> pd.Series:
    """The dates of `cells`, NaT where there is none.

    `others` are the dates elsewhere in the file, which may settle the order of day and month; `usual` is the
    publisher's order. `weekly` is the header when it says that the column holds weeks.
    """
    tokens = {text: _tokens(text) for text in cells.unique()}
    by_week = weekly or any(_WEEK_WORDS & set(parts) for parts in tokens.values())
    if by_week and not any(map(looks_like_date, tokens)):
        return _weeks(cells, tokens, weekly, options, notes)
    if all(len(parts) == 2 and max(map(len, parts)) != 4 or _yearless(parts) for parts in tokens.values()):
        return _without_year(cells, tokens, options)
    evidence = {*tokens.values(), *map(_tokens, others)}
    order = options.date_order or _order(evidence, set(tokens.values()), usual)
    return _stamps(cells.map({text: _day(parts, order) for text, parts in tokens.items()}))


def _yearless(parts: tuple[str, ...]) -> bool:
    return len(parts) == 2 and any(part in _MONTH for part in parts) and not any(map(_is_year, parts))


def _is_year(token: str) -> bool:
    return len(token) == 4 and token.isdigit()


def _stamps(days: pd.Series) -> pd.Series:
    return pd.to_datetime(days.astype(object)).astype("datetime64[ns]")


def _order(evidence: set[tuple[str, ...]], wanted: set[tuple[str, ...]], usual: str | None) -> str:
    readings = {order: {parts: day for parts in evidence if (day := _day(parts, order))} for order in _ORDERS}
    most = max(map(len, readings.values()))
    fitting = [order for order in _ORDERS if len(readings[order]) == most]
    if most and "ymd" in fitting and len(fitting) > 1:
        # 15/03/20 could be in 2015, but then each day would be a year from the next.
        span = {order: max(readings[order].values()) - min(readings[order].values()) for order in fitting}
        if span["ymd"] >= min(span[order] for order in fitting[:-1]):
            fitting.pop()
    _check_not_swapped(readings[fitting[0]])
    if usual in fitting:
        return usual
    for parts in sorted(wanted):
        if len(days := {readings[order].get(parts) for order in fitting} - {None}) > 1:
            raise EpijaxError(
                f"The date {'/'.join(parts)} could be {' or '.join(sorted(map(str, days)))}, and no other date "
                f"settles the order of day and month. Give {option('date_order', *fitting)}."
            )
    return fitting[0]


def _check_not_swapped(reading: dict[tuple[str, ...], dt.date]) -> None:
    """A spreadsheet in another locale converts 03/04 to a date, wrongly, and leaves 13/04 as text."""
    converted = [day for parts, day in reading.items() if len(parts[0]) >= 4]
    left = [day for parts, day in reading.items() if len(parts[0]) <= 2]
    if (
        len({day.month for day in converted}) > 2
        and left
        and max(d.day for d in converted) <= 12 < min(d.day for d in left)
    ):
        raise EpijaxError(
            "Dates up to the 12th are spelled one way and later ones another, as when a spreadsheet swaps day and "
            f"month. Check them; if they are right, give {option('date_order', 'dmy', 'mdy')}."
        )


def _years(positions: pd.Series, period: int, options: Options, what: str) -> pd.Series:
    """The year of each row from its position in the year, which wraps around at New Year."""
    if options.year is None:
        raise EpijaxError(f"The {what} have no year. Give the year of the oldest row with {option('year')}.")
    steps = positions.diff().fillna(0)
    turns = (-np.sign(steps) * (steps.abs() > period / 2)).cumsum()
    return (options.year + turns - turns.min()).astype(int)


def _without_year(cells: pd.Series, tokens: dict[str, tuple[str, ...]], options: Options) -> pd.Series:
    leap = {text: (*parts, "2000") for text, parts in tokens.items()}
    order = options.date_order or _order(set(leap.values()), set(leap.values()), None)
    days = _stamps(cells.map({text: _day(parts, order) for text, parts in leap.items()}))
    if days.isna().any():
        return days
    years = _years(days.dt.month, 12, options, "dates")
    found = [_day((*tokens[text], str(year)), order) for text, year in zip(cells, years, strict=True)]
    return _stamps(pd.Series(found, cells.index))


def _weeks(
    cells: pd.Series, tokens: dict[str, tuple[str, ...]], header: str, options: Options, notes: list[str]
) -> pd.Series:
    numbers = {text: [part for part in parts if part.isdigit()] for text, parts in tokens.items()}
    if all(len(parts) == 1 and len(parts[0]) <= 2 for parts in numbers.values()):
        years = _years(cells.map(lambda text: int(numbers[text][0])), 52, options, "weeks")
        cells = years.astype(str) + " " + cells
        numbers = {text: re.findall(r"\d+", text)[:2] for text in cells.unique()}
    said_epi = re.search(r"epi|mmwr|semana|^se$", header, re.IGNORECASE)
    iso = "iso" in header.lower() or (not said_epi and any("w" in parts for parts in tokens.values()))
    iso = options.weeks == "iso" if options.weeks else iso

    def last_day(parts: list[str]) -> dt.date | None:
        if len(parts) == 1 and len(parts[0]) == 6:
            parts = [parts[0][:4], parts[0][4:]]
        try:
            week, year = sorted(map(int, parts))
            return epiweeks.Week(year, week, "iso" if iso else "cdc").enddate() if 1700 <= year <= 2200 else None
        except ValueError:
            return None

    system, other = (
        ("ISO weeks, dated on their Sunday", "epi")
        if iso
        else ("epidemiological weeks, dated on their Saturday", "iso")
    )
    notes.append(f"Rows are {system}; for the other system give {option('weeks', other)}.")
    return _stamps(cells.map({text: last_day(parts) for text, parts in numbers.items()}))

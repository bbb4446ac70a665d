"""Dates as people spell them."""

import datetime as dt
import re
from functools import lru_cache

import epiweeks
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr
from epijax.data import words
from epijax.data.options import Options, option

_MONTHS = (
    "january janeiro enero januar janvier gennaio",
    "february fevereiro febrero februar fevrier febbraio",
    "march marco marzo marz maerz mars",
    "april abril avril aprile",
    "may maio mayo maggio",
    "june junho junio juin giugno",
    "july julho julio juillet luglio",
    "august agosto aout",
    "september setembro septiembre setiembre septembre settembre",
    "october outubro octubre oktober octobre ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre dezember decembre dicembre",
)
_MONTH = {name[:n]: at + 1 for at, names in enumerate(_MONTHS) for name in names.split() for n in (3, 4, 12)}
del _MONTH["jui"]  # Juin or juillet.
_TIME = re.compile(r"(?<=\d)(t|,?\s+)\d{1,2}[:h]\d\d.*", re.IGNORECASE)
_WEEKDAY = re.compile(
    r"^((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|(segunda|terca|quarta|quinta|sexta)(-feira)?"
    r"|seg|ter|qua|qui|sex|sab(ado)?|dom(ingo)?|lunes|martes|miercoles|jueves|viernes"
    r"|(mon|diens|donners|frei|sams|sonn)tag|mittwoch|(lun|mar|mercre|jeu|vendre|same)di|dimanche"
    r"|(lune|marte|mercole|giove|vener)di|sabato|domenica)\b"
)
# R puts an X before a header that starts with a digit.
_NOISE = {"de", "del", "of", "st", "nd", "rd", "th", "er", "o", "x"}
_ISO_WORDS = {"w", "kw", "woche", "semaine", "settimana"}
_WEEK_WORDS = {"ew", "se", "s", "wk", "week", "sem", "semana", "epi", *_ISO_WORDS}
_SERIAL_ZERO = dt.date(1899, 12, 30)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@lru_cache(maxsize=16384)
def _tokens(text: str) -> tuple[str, ...]:
    plain = words.unaccented(text).casefold().strip()
    plain = re.sub(r"^(\d{5,8})[.,]\d+$", r"\1", _WEEKDAY.sub("", _TIME.sub("", plain)))
    plain = re.sub(r"^(\d\d)[., ](\d{3})$|^(\d+)\.0$", r"\1\2\3", plain)  # A serial number, formatted as a number.
    return tuple(token for token in re.findall(r"[0-9]{1,12}|[^\W\d_]+", plain) if token not in _NOISE)


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


@lru_cache(maxsize=65536)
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
        if len(part["d"]) > 2 or (len(part["m"]) > 2 and part["m"].isdigit()):  # 1,001.10 is a number.
            return None
        day = dt.date(_year(part["y"]), _MONTH.get(part["m"]) or int(part["m"]), int(part["d"]))
    except (ValueError, OverflowError):
        return None
    return day if 1700 <= day.year <= 2200 else None


def looks_like_date(text: str) -> bool:
    return any(_day(_tokens(text), order) for order in _ORDERS)


def is_spelt_out(text: str) -> bool:
    """Whether a cell is a date or a week that cannot be taken for a count, as 43900 can."""
    tokens = _tokens(text)
    return is_week(text) or (len(tokens) == 3 and looks_like_date(text))


def is_week(text: str) -> bool:
    """Whether a cell names a week, as `Semana 07` and `2020-W12` do."""
    tokens = _tokens(text)
    lengths = sorted(len(token) for token in tokens if token.isdigit())
    said = {token for token in tokens if not token.isdigit()}
    return bool(said) and said <= _WEEK_WORDS and lengths in ([1], [2], [1, 4], [2, 4], [6])


def are_in_step(cells: list[str]) -> bool:
    """Whether bare numbers are the days or weeks of a calendar, such as 43900, 43901 or 202352, 202401."""
    days = [
        _week_end(_tokens(cell), iso=False) if re.fullmatch(r"\d{6}", cell) else _day(_tokens(cell), "ymd")
        for cell in cells
    ]
    known = [day.toordinal() for day in days if day]
    steps = np.diff(known) * (1 if known[:1] < known[-1:] else -1)
    return len(known) == len(cells) > 1 and np.median(steps) in (1, 7) and 0 < steps.min() <= steps.max() <= 31


def is_weekday(text: str) -> bool:
    return bool(_WEEKDAY.fullmatch(words.label(text).rstrip(".")))


def without_time(text: str) -> str:
    return _TIME.sub("", text)


@lru_cache(maxsize=16384)
def is_remark(text: str) -> bool:
    """Whether a cell of the date column is blank or words, as in a footnote or a row of totals."""
    tokens = _tokens(text)
    said = [token for token in tokens if not token.isdigit()]
    return len(said) == len(tokens) or any(len(w) > 2 and w not in _MONTH and w not in _WEEK_WORDS for w in said)


def parse(
    cells: pd.Series, others: frozenset[str], *, weekly: str, usual: str | None, options: Options, notes: list[str]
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
    evidence = _spellings(others if others.issuperset(tokens) else others.union(tokens))
    order = options.date_order or _order(evidence, set(tokens.values()), usual)
    days = {text: _day(parts, order) for text, parts in tokens.items()}
    _check_not_counts([day for text, day in days.items() if day and len(tokens[text][0]) == 5])
    return _stamps(cells, days)


def has_no_year(cells: pd.Series) -> bool:
    """Whether all cells are a week's number, or a day and a month."""
    figures = ([part for part in _tokens(text) if part.isdigit() or part in _MONTH] for text in cells.unique())
    return not any(len(parts) > 2 or any(part.isdigit() and len(part) > 2 for part in parts) for parts in figures)


@lru_cache(maxsize=2)
def _spellings(texts: frozenset[str]) -> frozenset[tuple[str, ...]]:
    return frozenset(map(_tokens, texts))


def _check_not_counts(serials: list[dt.date]) -> None:
    """Any number from 20,000 to 70,000 is a spreadsheet's date, but counts do not keep a calendar's pace."""
    steps = np.diff(sorted({day.toordinal() for day in serials}))
    if len(steps) and np.median(steps) > 31 and steps.sum() > 3 * 365:
        raise EpijaxError(
            f"The column of dates holds numbers that look like counts: as a spreadsheet's dates they would run from "
            f"{min(serials).year} to {max(serials).year}. Check {option('date_column')}."
        )


def _yearless(parts: tuple[str, ...]) -> bool:
    return len(parts) == 2 and any(part in _MONTH for part in parts) and not any(map(_is_year, parts))


def _is_year(token: str) -> bool:
    return len(token) == 4 and token.isdigit()


def _stamps(cells: pd.Series, days: dict[str, dt.date | None]) -> pd.Series:
    since = {text: (day - dt.date(1970, 1, 1)).days if day else "NaT" for text, day in days.items()}
    stamps = np.array([since[text] for text in cells.to_numpy()], "datetime64[D]")
    return pd.Series(stamps.astype("datetime64[ns]"), cells.index)


@lru_cache(maxsize=2)
def _fitting(evidence: frozenset[tuple[str, ...]]) -> list[str]:
    """The orders of day, month and year under which most of a file's dates are dates."""
    readings = {order: {parts: day for parts in evidence if (day := _day(parts, order))} for order in _ORDERS}
    most = max(map(len, readings.values()))
    fitting = [order for order in _ORDERS if len(readings[order]) == most]
    if most and "ymd" in fitting and len(fitting) > 1:
        # 15/03/20 could be in 2015, but then each day would be a year from the next.
        span = {order: max(readings[order].values()) - min(readings[order].values()) for order in fitting}
        if span["ymd"] >= min(span[order] for order in fitting[:-1]):
            fitting.pop()
    _check_not_swapped(readings[fitting[0]])
    return fitting


def _order(evidence: frozenset[tuple[str, ...]], wanted: set[tuple[str, ...]], usual: str | None) -> str:
    fitting = _fitting(evidence)
    if usual in fitting:
        return usual
    for parts in sorted(parts for parts in wanted if parts and len(parts[0]) < 4):
        if len(days := {_day(parts, order) for order in fitting} - {None}) > 1:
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
    order = options.date_order or _order(frozenset(leap.values()), set(leap.values()), None)
    days = _stamps(cells, {text: _day(parts, order) for text, parts in leap.items()})
    if days.isna().any():
        return days
    years = _years(days.dt.month, 12, options, "dates")
    cells = cells + " " + years.astype(str)
    return _stamps(cells, {text: _day(_tokens(text), order) for text in cells.unique()})


def _weeks(
    cells: pd.Series, tokens: dict[str, tuple[str, ...]], header: str, options: Options, notes: list[str]
) -> pd.Series:
    numbers = {text: [part for part in parts if part.isdigit()] for text, parts in tokens.items()}
    if all(len(parts) == 1 and len(parts[0]) <= 2 for parts in numbers.values()):
        years = _years(cells.map(lambda text: int(numbers[text][0])), 52, options, "weeks")
        cells = years.astype(str) + " " + cells
        numbers = {text: re.findall(r"\d+", text)[:2] for text in cells.unique()}
    said_epi = re.search(r"epi|mmwr|semana|^se$", header, re.IGNORECASE)
    said_iso = re.search("iso|woche|^kw$|semaine|settimana", header, re.IGNORECASE)
    iso = bool(said_iso) or (not said_epi and any(_ISO_WORDS & set(parts) for parts in tokens.values()))
    iso = options.weeks == "iso" if options.weeks else iso
    system, other = (
        (tr("ISO weeks, dated on their Sunday"), "epi")
        if iso
        else (tr("epidemiological weeks, dated on their Saturday"), "iso")
    )
    notes.append(
        tr("Rows are {weeks}; for the other system give {option}.", weeks=system, option=option("weeks", other))
    )
    return _stamps(cells, {text: _week_end(tuple(parts), iso) for text, parts in numbers.items()})


@lru_cache(maxsize=16384)
def _week_end(numbers: tuple[str, ...], iso: bool) -> dt.date | None:
    if len(numbers) == 1 and len(numbers[0]) == 6:
        numbers = (numbers[0][:4], numbers[0][4:])
    try:
        week, year = sorted(map(int, numbers))
        return epiweeks.Week(year, week, "iso" if iso else "cdc").enddate() if 1700 <= year <= 2200 else None
    except ValueError:
        return None

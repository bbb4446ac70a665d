"""`read` and `read_places`: from files as they are published to frames of totals."""

import dataclasses
import datetime
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from epijax._errors import EpijaxError, unknown, warn
from epijax._files import PathLike
from epijax._language import tr
from epijax.data import containers, listing
from epijax.data.atlas import Choice, Entry
from epijax.data.columns import Columns, NoCounts, identify
from epijax.data.header import Header
from epijax.data.history import History
from epijax.data.options import Options, Where, conditions, listed, option, several, shown
from epijax.data.populations import Populations, PopulationSource
from epijax.data.survey import Survey
from epijax.data.tables import Table, find_table

Source: TypeAlias = PathLike | pd.DataFrame | Iterable[PathLike | pd.DataFrame]


class FileOptions(TypedDict, total=False):
    """The keywords of `read` but `place`."""

    until: str | datetime.date | None
    where: Where | None
    keep: str | Iterable[str] | None
    populations: PopulationSource | None
    date_column: str | None
    cases_column: str | None
    deaths_column: str | None
    admissions_column: str | None
    place_column: str | None
    counts: str | None
    date_order: str | None
    decimal: str | None
    year: int | None
    weeks: str | None
    week_date: str | None
    repeats: str | None
    add_up: bool
    measure: str | None
    sheet: str | None
    encoding: str | None
    max_gb: float


class ReadOptions(FileOptions, total=False):
    """The keywords of `read`, for functions that pass them on."""

    place: str | int | None


def read(
    source: Source,
    *,
    place: str | int | None = None,
    until: str | datetime.date | None = None,
    where: Where | None = None,
    keep: str | Iterable[str] | None = None,
    populations: PopulationSource | None = None,
    date_column: str | None = None,
    cases_column: str | None = None,
    deaths_column: str | None = None,
    admissions_column: str | None = None,
    place_column: str | None = None,
    counts: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    week_date: str | None = None,
    repeats: str | None = None,
    add_up: bool = False,
    measure: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    max_gb: float = Options.max_gb,
) -> pd.DataFrame:
    """Read surveillance counts for one place.

    Returns a frame indexed by `date`, oldest first: cumulative `cases`, `deaths`, `admissions`, ... as published (NaN
    where they were not), and `new_cases`, `new_deaths`, ..., the rise since the previous published total. `attrs`
    holds `place`, `population` and `notes`, the first of which sums up the reading. An ambiguous file raises an
    `EpijaxError` that names the option to give.

    Args:
        source: A CSV, TSV, gzip, zip, Excel or Parquet file, several to be combined, or a pandas frame.
        place: A name, in any case and with or without accents, or a code.
        until: The last date to keep, as a date or "YYYY-MM-DD".
        where: Only the rows with these cells, such as `{"sex": "f", "age": ["0-4", "5-14"]}`.
        keep: Other columns to return as they are published, such as tests or beds occupied.
        populations: A file, frame or dict that gives the places' populations.
        date_column, cases_column, deaths_column, admissions_column, place_column: Headers that are not recognised
            unaided. Where each row is a measure, the label of its rows serves as its header.
        counts: "cumulative", "incident", or "rows" for a line list, in which each row is one event.
        date_order: "dmy", "mdy" or "ymd".
        decimal: The decimal mark, "." or ","; the other one separates thousands.
        year: The year of the oldest row, for weeks or dates that have none.
        weeks: "epi" (Sunday to Saturday) or "iso" (Monday to Sunday), for numbered weeks.
        week_date: Whether a weekly table's dates are the "start" or the "end" of its weeks.
        repeats: For several rows on one date: "sum" to add them, as with ages, or "last" for a later bulletin.
        add_up: Sum the places within `place`, or all places, when the file has no rows for the whole.
        measure: What is counted, where the file does not say: "cases", "deaths", "admissions" or "recovered".
        sheet: The sheet of a workbook, or the file in a zip archive.
        encoding: The text encoding, for a file that is neither Unicode nor Western European.
        max_gb: The limit on unpacked size.
    """
    given: dict[str, Any] = {name: value for name, value in locals().items() if name != "source"}
    if isinstance(place, list | tuple | set):
        raise EpijaxError("read takes one place. For several, use read_places.")
    query = None if place is None else str(place).strip() or None
    job = Job(source, [query] if query else [], given)
    frame = job.history(job.survey.choose(query)).frame
    inherit(frame, source)
    return frame


def inherit(frame: pd.DataFrame, source: Source) -> None:
    """Give `frame` the place and the population of the frame that it was read from, if its cells name none."""
    if isinstance(source, pd.DataFrame) and frame.attrs["place"] is None:
        frame.attrs["place"] = source.attrs.get("place")
        frame.attrs["population"] = frame.attrs["population"] or source.attrs.get("population")


def read_places(
    source: Source, places: Iterable[str | int] | None = None, **options: Unpack[FileOptions]
) -> dict[str, pd.DataFrame]:
    """Read many places in one pass over a file.

    Returns a frame for each, as `read` would give it, under the name that the file has for it.

    Args:
        source: As for `read`.
        places: Names or codes, each of which must be found and read. By default, every place that has rows; one that
            cannot be read is then left out with an `EpijaxWarning`. With `add_up=True`, the states or countries that
            those lie in.
        options: The keywords of `read`, other than `place`.
    """
    for name in options.keys() - FileOptions.__optional_keys__:
        raise unknown("option", name, ["places", *FileOptions.__annotations__])
    queries = None if places is None else [query.strip() for query in several(places)]
    job = Job(source, queries, options)
    survey, atlas = job.survey, job.survey.atlas
    entries = job.entries(needed=not (queries and any(place.name for place in atlas.rows)))
    if queries is not None:
        return {choice.spelling: job.history(choice).frame for choice in map(survey.choose, queries)}
    frames, errors = {}, {}
    if hidden := sum(not atlas.may_be_named(entry) for entry in atlas.entries):
        warn(f"Left out: {hidden:,} places with so few rows that their names may be those of people or their homes.")
    for entry in entries:
        try:
            frames[atlas.name(entry)] = job.history(survey.choice_of(entry)).frame
        except EpijaxError as error:
            errors[atlas.name(entry)] = error
    if errors:
        name, first = next(iter(errors.items()))
        if not frames:
            raise first
        warn(f"Left out, as they could not be read: {listed(errors, 12, '; ')}. For {shown(name)}: {first}")
    return frames


def contents(source: Source, **options: Unpack[FileOptions]) -> list[str]:
    """The dates, measures and places of files, as lines of text."""
    try:
        return listing.describe(Job(source, [], options).survey)
    except NoCounts:
        return listing.describe(Job(source, [], options, partial(identify, need_counts=False)).survey)


class Job:
    """Files, opened with the keywords of `read`. `queries` are the places that will be asked for; None for all."""

    def __init__(
        self,
        source: Source,
        queries: list[str] | None,
        given: Mapping[str, Any],
        interpret: Callable[[Header, str, Options], Columns] = identify,
    ) -> None:
        own = {field.name: given[field.name] for field in dataclasses.fields(Options) if field.name in given}
        own |= {"where": conditions(given.get("where")), "keep": tuple(several(given.get("keep")))}
        options = Options(places=None if queries is None else tuple(queries), **own)
        self.until = _last_date(given.get("until"))
        self.populations = None if given.get("populations") is None else Populations(given["populations"])
        notes: list[str] = []
        tables = [table for item in sources_of(source) for table in _tables(item, options, interpret, notes)]
        self.survey = Survey(tables, options)
        self.survey.notes += notes

    def history(self, choice: Choice) -> History:
        return self.survey.history(choice, self.until, self.populations)

    def entries(self, *, needed: bool) -> list[Entry]:
        """Every place that may be read by name."""
        atlas = self.survey.atlas
        entries = atlas.each(self.survey.options.add_up)
        if needed and not entries:
            named = any(place.name for place in atlas.rows)
            lacking = "with enough rows to be named" if named else "that epijax can tell"
            raise EpijaxError(f"The file has no places {lacking}. Check {option('place_column')}.")
        return entries


def _last_date(until: object) -> pd.Timestamp | None:
    try:
        return None if until is None else pd.to_datetime(str(until)[:10], format="%Y-%m-%d").normalize()
    except (ValueError, AttributeError):
        raise EpijaxError(f"{option('until')} must be a date written as YYYY-MM-DD, not {until!r}.") from None


def sources_of(source: object) -> list[Path | pd.DataFrame]:
    items: list[Any] = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if not items or not all(isinstance(item, str | os.PathLike | pd.DataFrame) for item in items):
        raise EpijaxError(f"Give a path, a list of paths or a pandas frame to read, not {str(source)[:60]!r}.")
    for item in items:
        if isinstance(item, str) and "://" in item:
            raise EpijaxError(f"{item} is a web address. Download the file and give its path.")
    return [item if isinstance(item, pd.DataFrame) else Path(os.path.expanduser(item)) for item in items]


def _tables(
    source: Path | pd.DataFrame,
    options: Options,
    interpret: Callable[[Header, str, Options], Columns],
    notes: list[str],
) -> list[Table]:
    """The tables of one source. Archives and workbooks often hold notes too, which are passed over."""
    tables, errors = [], []
    for member in containers.members(source, options):
        try:
            tables.append(find_table(member, options, interpret))
        except EpijaxError as error:
            if error.__cause__:  # Damaged, so it may have been a part of the data.
                raise
            errors.append((member.name, error))
    if not tables:
        raise next((error for _, error in errors if not str(error).endswith("is empty.")), errors[0][1])
    if errors:
        passed = listed((name for name, _ in errors), 4, "; ")
        notes.append(tr("Passed over, as no table of counts was recognised: {names}.", names=passed))
    books = [table.member.workbook for table in tables if table.member.workbook]
    if len(set(books)) < len(books):
        sheets = listed((table.member.name for table in tables), separator="; ")
        raise EpijaxError(f"Several sheets hold counts: {sheets}. Choose one with {option('sheet')}.")
    return tables

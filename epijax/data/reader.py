"""`read`: from files as they are published to a frame of totals."""

import datetime
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import pandas as pd

from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax.data import containers, layouts, numbers, places, rows, totals
from epijax.data.columns import Count
from epijax.data.options import Options, listed, option
from epijax.data.tables import Table, find_table

Source: TypeAlias = PathLike | pd.DataFrame | Iterable[PathLike | pd.DataFrame]


class ReadOptions(TypedDict, total=False):
    """The keywords of `read`, for functions that pass them on."""

    place: str | int | None
    until: str | datetime.date | None
    date_column: str | None
    cases_column: str | None
    deaths_column: str | None
    place_column: str | None
    counts: str | None
    date_order: str | None
    decimal: str | None
    year: int | None
    weeks: str | None
    repeats: str | None
    add_up: bool
    measure: str | None
    sheet: str | None
    encoding: str | None
    max_gb: float


def read(
    source: Source,
    *,
    place: str | int | None = None,
    until: str | datetime.date | None = None,
    date_column: str | None = None,
    cases_column: str | None = None,
    deaths_column: str | None = None,
    place_column: str | None = None,
    counts: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    repeats: str | None = None,
    add_up: bool = False,
    measure: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    max_gb: float = Options.max_gb,
) -> pd.DataFrame:
    """Read surveillance counts for one place.

    Returns a frame indexed by `date`, oldest first: cumulative `cases`, `deaths`, ... as published (NaN where they
    were not), and `new_cases`, `new_deaths`, ..., the rise since the previous published total. `attrs` holds
    `notes`, `place` and `population`. An ambiguous file raises an `EpijaxError` that names the option to give.

    Args:
        source: A CSV, TSV, gzip, zip or xlsx file, several to be combined, or a pandas frame.
        place: A name, in any case and with or without accents, or an IBGE code.
        until: The last date to keep, as a date or "YYYY-MM-DD".
        date_column, cases_column, deaths_column, place_column: Headers that are not recognised unaided.
        counts: "cumulative" or "incident".
        date_order: "dmy", "mdy" or "ymd".
        decimal: The decimal mark, "." or ","; the other one separates thousands.
        year: The year of the oldest row, for weeks or dates that have none.
        weeks: "epi" (Sunday to Saturday) or "iso" (Monday to Sunday), for a table by week.
        repeats: What to do with several rows for one date: "last" or "sum".
        add_up: Sum the places within `place`, or all places, when the file has no rows for the whole.
        measure: What a table with a column for each date counts: "cases", "deaths" or "recovered".
        sheet: The sheet of a workbook, or the file in a zip archive.
        encoding: The text encoding, for a file that is neither Unicode nor Western European.
        max_gb: The limit on unpacked size.
    """
    given: dict[str, Any] = {name: value for name, value in locals().items() if name not in ("source", "until")}
    given["place"] = None if place is None else str(place).strip() or None
    options = Options(**given)
    last = _last_date(until)
    notes: list[str] = []
    tables = [table for item in sources_of(source) for table in _tables(item, options, notes)]
    choice, scans = _select(tables, options, notes)
    pieces = []
    for scan in scans:
        with _about(scan.table):
            pieces.append(rows.values(scan, choice.parts, options, notes))
    found = pd.concat(pieces, ignore_index=True)
    frame = _totals(found, [scan.table for scan in scans], options, notes)
    if last is not None:
        if last < frame.index[0]:
            raise EpijaxError(
                f"The data start on {frame.index[0]:%Y-%m-%d}, after {option('until', str(last.date()))}."
            )
        frame = frame.loc[:last].copy()
    inherited = source.attrs if isinstance(source, pd.DataFrame) and choice.name is None else {}
    frame.attrs = {
        "place": choice.name or inherited.get("place"),
        "population": _population(found, choice, notes) or inherited.get("population"),
        "notes": list(dict.fromkeys(filter(None, notes))),
    }
    return frame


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


def _tables(source: Path | pd.DataFrame, options: Options, notes: list[str]) -> list[Table]:
    """The tables of one source. Archives and workbooks often hold notes too, which are passed over."""
    tables, errors = [], []
    for member in containers.members(source, options):
        try:
            tables.append(find_table(member, options))
        except EpijaxError as error:
            if error.__cause__:  # Damaged, so it may have been a part of the data.
                raise
            errors.append((member.name, error))
    if not tables:
        raise next((error for _, error in errors if not str(error).endswith("is empty.")), errors[0][1])
    if errors:
        notes.append(f"Passed over, as no table of counts was recognised: {listed((n for n, _ in errors), 4, '; ')}.")
    books = [table.member.workbook for table in tables if table.member.workbook]
    if len(set(books)) < len(books):
        sheets = listed((table.member.name for table in tables), separator="; ")
        raise EpijaxError(f"Several sheets hold counts: {sheets}. Choose one with {option('sheet')}.")
    return tables


@contextmanager
def _about(table: Table) -> Iterator[None]:
    try:
        yield
    except EpijaxError as error:
        raise EpijaxError(f"In {table.member.name}: {error}") from None


def _first_guess(options: Options) -> Callable[[places.Place], bool]:
    """Which rows to keep before all places are known, so that one pass is nearly always enough."""
    first: list[places.Place] = []

    def keep(place: places.Place) -> bool:
        first[:] = first or [place]
        return place.answers(options.place) or not place.name if options.place else place == first[0]

    return keep


def _select(tables: list[Table], options: Options, notes: list[str]) -> tuple[places.Choice, list[rows.Scan]]:
    scans = [rows.scan(table, _first_guess(options)) for table in tables]
    known = {place: None for scan in scans for place in scan.places}
    if not known:
        raise EpijaxError(
            f"{tables[0].member.name} has a header but no rows with a date. Check the file, or {option('date_column')}."
        )
    choice = places.choose(known, all(table.columns.layout.parts_add_up for table in tables), options)
    notes.append(choice.note)
    if any(not place.name and place not in choice.parts for place in known):
        notes.append("Rows that name no place were left out. If they lie under merged cells, fill in the names.")
    chosen = []
    for scan in scans:
        if wanted := choice.parts.keys() & scan.places.keys():
            chosen.append(scan if wanted <= scan.kept else rows.scan(scan.table, choice.parts.__contains__))
    return choice, chosen


def _totals(found: pd.DataFrame, tables: list[Table], options: Options, notes: list[str]) -> pd.DataFrame:
    counts: dict[str, Count] = {}
    read_as = []
    for table in tables:
        columns, sources = table.columns, []
        for measure, count in columns.counts.items():
            if measure in found and found[measure].notna().any():
                if counts.setdefault(measure, count).kind != count.kind:
                    raise EpijaxError(f"The files head their {measure} differently. Read them one at a time.")
                sources.append(measure if columns.days else f"{measure} from {columns.header[count.at]!r}")
        read_as.append(f"Read as {columns.layout.name}: {', '.join(sources)}.")
        used = set(columns.used())
        unused = [name for at, name in enumerate(columns.header) if name and at not in used]
        lacking = [f"{name}_column" for name in ("cases", "deaths") if name not in columns.counts]
        if unused and lacking and columns.layout is layouts.PLAIN:
            read_as.append(f"Columns not used: {listed(unused)}. To use one, give {' or '.join(map(option, lacking))}.")
    notes[:0] = read_as
    if not counts:
        raise EpijaxError("The rows for this place hold no counts: every cell is empty.")
    kinds = totals.kinds(found, counts, notes)
    repeats = options.repeats or (tables[0].columns.layout.repeats if len(tables) == 1 else None)
    index = pd.DatetimeIndex(found["date"].unique(), name="date").sort_values()
    series = {measure: totals.running_total(found, measure, kind, repeats, notes) for measure, kind in kinds.items()}
    frame = pd.DataFrame({measure: series[measure].reindex(index) for measure in layouts.MEASURES if measure in series})
    if "second_dose" in frame and "fully_vaccinated" not in frame:
        single = frame["single_dose"].ffill().fillna(0) if "single_dose" in frame else 0
        frame["fully_vaccinated"] = frame["second_dose"] + single
    for measure in list(frame):
        published = frame[measure].dropna()
        new = published.diff()
        if kinds.get(measure) == "incident" or published.iloc[0] == 0:
            new.iloc[0] = published.iloc[0]
        frame[f"new_{measure}"] = new
    return frame


def _population(found: pd.DataFrame, choice: places.Choice, notes: list[str]) -> int | None:
    by_part = [
        numbers.population(cells.tolist()) for _, cells in found.sort_values("date").groupby("part")["population"]
    ]
    if any(by_part) and (all(by_part) or not choice.unit):
        if not all(by_part):
            notes.append("The population leaves out the summed places that have none in the file.")
        return sum(filter(None, by_part))
    if choice.unit:
        notes.append(
            f"The file gives no population; {choice.unit.population:,} is IBGE's for {choice.unit.name} in 2019."
        )
        return choice.unit.population
    return None

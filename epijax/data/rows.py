"""One place's rows of one table, turned from text into dates and numbers."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr
from epijax._words import term
from epijax.data import dates, groups, headings, numbers, timing, unplaced, words
from epijax.data.atlas import Choice
from epijax.data.header import shape
from epijax.data.headings import Heading
from epijax.data.labels import Labelled, coded
from epijax.data.options import Options, listed, shown, where_option
from epijax.data.places import Place
from epijax.data.scan import Scan


@dataclass(frozen=True)
class Piece:
    """What a table has for a place."""

    scan: Scan
    values: pd.DataFrame  # Oldest first: `line`, `date`, `place`, `part`, `population` as text, and each heading.
    headings: dict[str, Heading]
    settled: dict[int, str] = field(default_factory=dict)  # For each column of groups, which were kept or added.
    week_numbers: pd.Series | None = None  # As written, by date, where the table has both.
    copies: pd.DataFrame | None = None  # As `values`, for every dated `copy`, if the options ask for those.


def piece(scan: Scan, choice: Choice, options: Options, notes: list[str]) -> Piece:
    columns = scan.columns
    every = scan.rows(choice.parts)
    rows = _dated(every, scan, notes)
    rows, found, explained = headings.find(rows.assign(place=rows["part"]), scan, choice, options, notes)
    amounts = list(dict.fromkeys(heading.at for heading in found.values() if not heading.kept))
    free = [at for at in columns.others if at in rows and at != explained]
    rows = _with_dates(rows, free, scan, options, notes)
    for at in {heading.at for heading in found.values()} if columns.layout.cells else ():
        rows[at] = rows[at].replace(columns.layout.cells)

    table = Labelled(rows, columns, options, free, amounts, options.decimal or _likely_mark(rows, amounts, scan))
    if choice.taken:
        unplaced.check_rows(table, choice)
    _check_levels(rows, free, scan, choice)
    settled, copies = groups.Settled({}) if columns.layout.repeats else groups.settle(table, notes)
    rows = table.rows
    _check_is_one_table(rows, every[every["when"].to_numpy() == ""], amounts, scan)

    found = headings.qualified(found, rows, free, settled.keys(), scan, options)
    values = _numbers(rows, found, scan, options, notes)
    week = columns.roles.get("week") if columns.time == "date" else None
    weeks = None if week is None else pd.Series(rows[week].to_numpy(), rows["date"], object)
    steps = np.diff(values["date"].to_numpy()).astype(int)
    values = values[::-1] if (steps < 0).sum() > (steps > 0).sum() else values
    found = {name: heading for name, heading in found.items() if name in values}
    if copies is None or not options.copies:
        return Piece(scan, values, found, settled, weeks)
    copies = _numbers(copies, found, scan, options, []).assign(copy=copies["copy"].to_numpy())
    return Piece(scan, values, found, settled, weeks, copies)


def labels_of(scan: Scan, places: Iterable[Place], options: Options) -> dict[int, list[str]]:
    """The labels in the columns that name measures, or that tell one place's rows of a date apart."""
    columns = scan.columns
    rows = _dated(scan.rows(dict.fromkeys(places, 0)), scan, [])
    if rows.empty:
        return {}
    free = [at for at in columns.others if at in rows]
    telling = Labelled(rows.assign(date=rows["when"], heading=0), columns, options, free).telling()
    naming = [at for at in free if columns.value and words.about(columns.header[at]) == "measure"]
    return {at: coded(rows[at])[1] for at in (*telling, *naming)}


def _dated(rows: pd.DataFrame, scan: Scan, notes: list[str]) -> pd.DataFrame:
    dated = rows["when"].to_numpy() != ""
    if dated.all():
        return rows
    counts = scan.columns.counted
    if lines := [line for line, *cells in rows.loc[~dated, counts].itertuples() if any(c[:1].isdigit() for c in cells)]:
        notes.append(tr("Rows with numbers but no date were left out: line {lines}.", lines=listed(lines)))
    return rows[dated]


def _with_dates(rows: pd.DataFrame, free: list[int], scan: Scan, options: Options, notes: list[str]) -> pd.DataFrame:
    """`rows` with their `date`. A wide table gets a row for each date, with the count in its first column."""
    columns = scan.columns
    if not columns.days:
        labels = []
        if dates.has_no_year(rows["when"]):
            labels = [rows[at] for at in free if _comes_round_again(rows, at)]
        series = [rows["part"], rows["heading"], *labels]
        return rows.assign(date=timing.dates_of(rows["when"], series, scan, options, notes).to_numpy())
    heads = scan.written_dates
    long = rows.drop(columns=columns.days).iloc[np.arange(len(rows)).repeat(len(heads))].copy()
    long[columns.days[0]] = pd.Series(rows[columns.days].to_numpy().ravel(), long.index, object)
    if "year" in columns.roles and dates.has_no_year(heads):
        when = long[columns.roles["year"]].map(words.label) + " " + np.tile(heads, len(rows))
        days = timing.parse(when, scan, options, notes).to_numpy()
        # Only some years have a 53rd week.
        real = ~np.isnat(days) | ~long[columns.days[0]].isin(["", "-", "0"]).to_numpy()
        return long[real].assign(date=timing.dates_of(when[real], [], scan, options, notes).to_numpy())
    return long.assign(date=np.tile(timing.dates_of(heads, [], scan, options, notes).to_numpy(), len(rows)))


def _comes_round_again(rows: pd.DataFrame, at: int) -> bool:
    """Whether a column's few labels each have the same weeks, which must not be taken for those of the next year."""
    pairs = rows[["when", at]].drop_duplicates()
    labels, runs = rows[at].nunique(), pairs[at].ne(pairs[at].shift()).sum()
    return bool(pairs["when"].duplicated().any() and labels <= len(rows) / 3 and runs == labels)


def _mark(rows: pd.DataFrame, amounts: list[int], scan: Scan) -> str:
    header = scan.table.header
    around = (cell for row in header.below for cell in row[:50])
    return numbers.decimal_mark(pd.unique(rows[amounts].to_numpy().ravel()), around, header.separator)


def _likely_mark(rows: pd.DataFrame, amounts: list[int], scan: Scan) -> str:
    """The mark for comparing groups. Doubts can wait until it is known whose numbers are needed."""
    try:
        return _mark(rows, amounts, scan)
    except EpijaxError:
        return "," if scan.table.header.separator == ";" else "."


def _numbers(
    rows: pd.DataFrame, found: dict[str, Heading], scan: Scan, options: Options, notes: list[str]
) -> pd.DataFrame:
    columns = scan.columns
    values = {name: rows[name].to_numpy() for name in ("date", "place", "part")} | {"line": rows.index.to_numpy()}
    values["population"] = rows[columns.roles["population"]].to_numpy() if "population" in columns.roles else ""
    needed = options.leading([name for name, heading in found.items() if not heading.kept])
    mark = options.decimal or _mark(rows, [heading.at for heading in found.values() if not heading.kept], scan)
    for name, heading in found.items():
        cells = rows[heading.at].where(rows["heading"].to_numpy() == heading.rows, "")
        try:
            own_mark = options.decimal or (_mark(cells.to_frame(), [heading.at], scan) if heading.kept else mark)
            parsed = numbers.parse(cells, own_mark, heading.text or name).to_numpy()
            if not heading.kept:
                headings.check_are_counts(parsed, rows["date"], heading, name, columns.value is not None)
        except EpijaxError as error:
            if name in needed or heading.kept:
                raise
            notes.append(tr("The column of {measure} was left out. {reason}", measure=term(name), reason=str(error)))
        else:
            values[name] = np.maximum(parsed, 0) if columns.layout.withdrawn else parsed
    return pd.DataFrame(values)


def _check_is_one_table(rows: pd.DataFrame, undated: pd.DataFrame, amounts: list[int], scan: Scan) -> None:
    """Tables one under another, each with the header and the same dates, are of different places or things."""
    again = any((undated[at] == scan.columns.header[at]).any() for at in amounts)
    keys = ["part", "date", "heading"]
    if again and rows.drop_duplicates([*keys, *amounts]).duplicated(keys).mean() > 0.3:
        raise EpijaxError(
            "The header comes again further down, over the same dates. Save each table as a file of its own."
        )


def _check_levels(rows: pd.DataFrame, free: list[int], scan: Scan, choice: Choice) -> None:
    """Places that stand side by side in one column are not added if another column says that they are of two levels."""
    depths = np.array([len(entry.place.path) for entry in choice.entries])
    for at in free if len(depths) > 1 else ():
        heading = scan.columns.header[at]
        if words.about(heading) == "level" and not any(shape(cell) == "number" for cell in rows[at].unique()):
            levels = rows[at].groupby(depths[rows["place"].to_numpy()]).unique()
            steady = rows[at].groupby(rows["place"].to_numpy()).nunique().max() == 1
            if steady and (mixed := [level for level in levels if len(level) > 1]):
                raise EpijaxError(
                    f"The places are of several levels, and their sum would count people twice. {shown(heading)!r} "
                    f"holds: {listed(mixed[0], 12, '; ')}. Keep one, as with {where_option(heading, mixed[0][0])}."
                )

"""One place's rows, picked out of a table in one pass and in bounded memory, then turned into dates and numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data import dates, numbers
from epijax.data.columns import PLACE_ROLES
from epijax.data.options import Options, listed, option
from epijax.data.places import Place, describe
from epijax.data.tables import Table

MOST_ROWS = 2_000_000
MOST_PLACES = 100_000
_text = np.frompyfunc(lambda cell: cell.decode(errors="replace") if isinstance(cell, bytes) else cell, 1, 1)


@dataclass
class Scan:
    """What one pass over a table found."""

    table: Table
    places: dict[Place, None] = field(default_factory=dict)  # Those with counts, in the file's order.
    dates: set[str] = field(default_factory=set)
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)  # The text of the kept rows, and their `place`.
    kept: set[Place] = field(default_factory=set)


def scan(table: Table, keep: Callable[[Place], bool]) -> Scan:
    """List the table's places, and hold on to the rows of those that `keep` accepts."""
    columns, found = table.columns, Scan(table)
    roles = {role: columns.roles[role] for role in PLACE_ROLES if role in columns.roles}
    time = columns.roles.get("date", columns.roles.get("week"))
    known: dict[tuple[str, ...], tuple[Place, bool]] = {}
    pieces, size = [], 0
    for chunk in table.chunks():
        if chunk.empty:
            continue
        # Footnotes and rows of totals are not places.
        if time is None:
            real = (chunk[columns.days].to_numpy() != "").any(axis=1)
        else:
            codes, texts = pd.factorize(chunk[time].to_numpy())
            real = np.array([not dates.is_remark(text) for text in texts])[codes]
            if len(found.dates) < 20_000:
                found.dates.update(texts)
        group = np.zeros(len(chunk), np.int64)
        for at in roles.values():
            codes, texts = pd.factorize(chunk[at].to_numpy())
            group = pd.factorize(group * len(texts) + codes)[0]
        first = np.unique(group, return_index=True)[1]
        labels = list(zip(*(chunk[at].iloc[first].tolist() for at in roles.values()), strict=True)) or [()]
        for label in labels:
            if label not in known:
                place = describe(dict(zip(roles, label, strict=True)), columns.layout)
                known[label] = place, keep(place)
        places = np.array([known[label][0] for label in labels], object)
        found.places.update(dict.fromkeys(places[np.flatnonzero(np.bincount(group[real]))]))
        wanted = np.array([known[label][1] for label in labels])[group]
        size += wanted.sum() * max(len(columns.days), 1)
        if size > MOST_ROWS * (3 if columns.days else 1) or len(known) > MOST_PLACES:
            raise EpijaxError(
                f"{table.member.name} has over {MOST_ROWS:,} rows for one place, or over {MOST_PLACES:,} places. "
                f"Check {option('place_column')}, or keep only the rows you need."
            )
        if wanted.any():
            text = pd.DataFrame(_text(chunk[wanted].to_numpy(object)), chunk.index[wanted], chunk.columns, object)
            pieces.append(text.assign(place=places[group[wanted]], real=real[wanted]))
    found.kept = {place for place, kept in known.values() if kept}
    if pieces:
        found.rows = pd.concat(pieces)
    return found


def values(found: Scan, parts: dict[Place, int], options: Options, notes: list[str]) -> pd.DataFrame:
    """The rows of `parts`, oldest first: `date`, `part`, the text of `population`, and a column for each measure."""
    table, columns = found.table, found.table.columns
    rows = found.rows.assign(part=found.rows["place"].map(parts)).dropna(subset="part")
    undated = rows.loc[~rows["real"], [count.at for count in columns.counts.values()]]
    if lines := [line for line, *cells in undated.itertuples() if any(cell[:1].isdigit() for cell in cells)]:
        notes.append(f"Rows with numbers but no date were left out: line {listed(lines)}.")
    rows = rows[rows["real"]]
    overflow = rows.index[rows[len(columns.header)].str.strip() != ""]
    if len(overflow):
        raise EpijaxError(
            f"Line {overflow[0]} has more cells than the header, so its columns cannot be matched. "
            f"Put quotes around any name or number that holds {table.separator!r}."
        )
    if columns.days:
        long = rows.loc[rows.index.repeat(len(columns.days)), ["part", *columns.roles.values()]]
        long[columns.days[0]] = rows[columns.days].to_numpy().ravel()
        when = pd.Series([columns.header[at] for at in columns.days] * len(rows), long.index)
        rows = long
    else:
        when = _time_cells(rows, columns.roles)
    result = pd.DataFrame({"date": _dates(when, found, options, notes), "part": rows["part"]})
    result["population"] = rows.get(columns.roles.get("population", -1), "")
    main = [count.at for measure, count in columns.counts.items() if measure in ("cases", "deaths")]
    texts = pd.unique(rows[[count.at for count in columns.counts.values()]].to_numpy().ravel())
    mark = options.decimal or numbers.decimal_mark(texts, table.sample, table.separator)
    for measure, count in columns.counts.items():
        try:
            result[measure] = numbers.parse(rows[count.at], mark, measure if columns.days else columns.header[count.at])
        except EpijaxError as error:
            if count.at in main or not main:
                raise
            notes.append(f"The column of {measure} was left out. {error}")
    steps = result["date"].diff().dt.days
    return result[::-1] if (steps < 0).sum() > (steps > 0).sum() else result


def _time_cells(rows: pd.DataFrame, roles: dict[str, int]) -> pd.Series:
    """The text that dates each row, with the year and month put in where they have columns of their own."""
    when = rows[roles.get("date", roles.get("week"))]
    if "year" in roles and when.str.fullmatch(r"[^\d]*\d{1,2}(\.0)?\s*").all():
        parts = [rows[roles[role]] for role in ("year", "month") if role in roles] + [when]
        parts = [part.str.strip().str.removesuffix(".0") for part in parts]
        return parts[0].str.cat(parts[1:], sep="-")
    return when


def _dates(when: pd.Series, found: Scan, options: Options, notes: list[str]) -> pd.Series:
    columns = found.table.columns
    weekly = columns.header[columns.roles["week"]] if "week" in columns.roles else ""
    days = dates.parse(when, found.dates, weekly=weekly, usual=columns.layout.date_order, options=options, notes=notes)
    if days.isna().any():
        bad = when[days.isna().to_numpy()]
        raise EpijaxError(
            f"Line {bad.index[0]} has {bad.iloc[0][:40]!r}, which is not a {'week' if weekly else 'date'}, or not in "
            f"the order of the others. Correct it, or check {option('date_column')} and {option('date_order')}."
        )
    return days

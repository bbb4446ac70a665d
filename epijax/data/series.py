"""A place's pieces, from one table or several, put together as the frame that `read` returns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr, tr_n
from epijax.data import numbers, sums, timing, totals, weeks, words
from epijax.data.atlas import Atlas, Choice
from epijax.data.headings import Heading
from epijax.data.history import History, copies_of
from epijax.data.options import Options, listed, option, shown
from epijax.data.rows import Piece
from epijax.data.scan import Scan


def joined(pieces: list[Piece]) -> tuple[pd.DataFrame, dict[str, Heading]]:
    """All their values, with the number of each row's `file`; and the headings that have any."""
    found: dict[str, Heading] = {}
    for piece in pieces:
        for name, heading in piece.headings.items():
            if piece.values[name].notna().any() and found.setdefault(name, heading).kind != heading.kind:
                raise EpijaxError(f"The files head their {name} differently. Read them one at a time.")
    if not found:
        raise EpijaxError("The rows for this place hold no counts: every cell is empty.")
    return pd.concat([piece.values.assign(file=n) for n, piece in enumerate(pieces)], ignore_index=True), found


def without_totals(
    values: pd.DataFrame, counted: list[str], choice: Choice, atlas: Atlas, enumerated: bool, notes: list[str]
) -> tuple[pd.DataFrame, Choice]:
    """The rows of places that are to be added, less any place that is the total of others; and what they are of."""
    codes, places = pd.factorize(values["place"].to_numpy())
    entries = [choice.entries[n] for n in places]
    found = sums.Sums()
    if len(entries) > 1 and counted and not atlas.disjoint and choice.unit is None:
        table = sums.by_series(values[counted], pd.factorize(values["date"].to_numpy())[0], codes)
        found = sums.examine(table, [entry.place.name for entry in entries])
    if found.whole is not None:
        total = shown(entries[found.whole].place)
        notes.append(tr("{place} is the total of the other places, and is used alone.", place=total))
        name = choice.name or entries[found.whole].place.name or None
        return values[codes == found.whole], replace(choice, name=name)
    if found.suspect is not None and not enumerated:
        name = shown(atlas.spelling(entries[found.suspect]))
        raise EpijaxError(
            f"{name} may be the total of other places, so their sum could count people twice. For its own rows give "
            f"{option('place', name)}. If it is a place like the others, name each of them with {option('where')}."
        )
    if found.subtotals:
        subtotals = listed((entries[n].place for n in found.subtotals), 8, "; ")
        notes.append(tr("Left out as sums of other places: {places}.", places=subtotals))
    parts = [entry for n, entry in enumerate(entries) if n not in found.subtotals]
    if len(choice.entries) > 1 or not (choice.taken or choice.entries[0].place == choice.whole):
        notes.append(
            tr_n(
                "The counts are the sum of {n} place: {places}.",
                "The counts are the sum of {n} places: {places}.",
                len(parts),
                places=atlas.offers(parts, 8),
            )
        )
    return values[~np.isin(codes, found.subtotals)] if found.subtotals else values, choice


def history_of(
    pieces: list[Piece],
    values: pd.DataFrame,
    found: dict[str, Heading],
    kinds: dict[str, str],
    days_of: Callable[[Scan], pd.DatetimeIndex],
    options: Options,
    notes: list[str],
) -> History:
    """Running totals and new counts by date, and the columns that were kept. `days_of` gives a whole table's dates."""
    columns = pieces[0].scan.columns
    calendars = [days_of(piece.scan).union(pd.DatetimeIndex(piece.values["date"].unique())) for piece in pieces]
    incident = "incident" in kinds.values()
    shifts = [weeks.shift(piece, days, incident, options, notes) for piece, days in zip(pieces, calendars, strict=True)]
    values = values.assign(date=values["date"] + np.array(shifts, "timedelta64[ns]")[values["file"].to_numpy()])
    usual = "sum" if columns.line_list else columns.layout.repeats if len(pieces) == 1 else None
    repeats = options.repeats or usual
    index = pd.DatetimeIndex(np.unique(values["date"]), name="date")
    # If `repeats` was for adding groups, a group's own running totals are still not to be added to each other.
    rules = {"incident": repeats, "cumulative": None if repeats == "sum" and pieces[0].settled else repeats}
    series = {
        measure: totals.running_total(values, measure, kinds[measure], rules[kinds[measure]], notes).reindex(index)
        for measure in words.MEASURES
        if measure in kinds
    }
    frame = pd.DataFrame(series, index)
    if all(piece.scan.columns.line_list or piece.scan.columns.layout.sparse for piece in pieces):
        known = index.append([days + shift for days, shift in zip(calendars, shifts, strict=True)])
        weekly = timing.is_weekly(known) and (columns.time == "week" or any(shifts) or known.nunique() > 4)
        every = pd.date_range(index[0], known.max(), freq="7D" if weekly else "D", name="date", unit="ns")
        frame = frame.reindex(pd.DatetimeIndex(every, freq=None), method="ffill")
    if "second_dose" in frame and "fully_vaccinated" not in frame:
        single = frame["single_dose"].ffill().fillna(0) if "single_dose" in frame else 0
        frame["fully_vaccinated"] = frame["second_dose"] + single
    more = {}
    for measure in frame:
        published = frame[measure].dropna()
        new = published.diff()
        if kinds.get(measure) == "incident" or published.iloc[0] == 0:
            new.iloc[0] = published.iloc[0]
        more[f"new_{measure}"] = new
    more |= {name: totals.as_published(values, name, repeats, notes) for name, h in found.items() if h.kept}
    if len(pieces) > 1 or (every := pieces[0].copies) is None:
        return History(frame.assign(**more))
    dated = every[every["place"].isin(values["place"])].assign(date=lambda rows: rows["date"] + shifts[0])
    copies = {name: copies_of(dated, name, kinds[name] == "incident") for name in words.MAIN if name in kinds}
    return History(frame.assign(**more), copies)


def population(values: pd.DataFrame, choice: Choice, notes: list[str]) -> int | None:
    """The file's own figure, summed over the places and groups that were; or else IBGE's."""
    rows = values[values["population"].to_numpy() != ""].sort_values("date")
    by_place: dict[int, list[int | None]] = {place: [] for place in values["place"].unique()}
    for (place, _), cells in rows.groupby(["place", "part"])["population"]:
        by_place[place].append(numbers.population(cells.tolist()))
    # Groups that all have one figure have the place's, and not their own.
    known = [sum(filter(None, parts if len(set(parts)) > 1 else parts[:1])) for parts in by_place.values()]
    if any(known) and (all(known) or not choice.unit):
        if not all(known):
            notes.append(tr("The population leaves out the summed places that have none in the file."))
        return sum(known)
    if unit := choice.unit:
        notes.append(
            tr("The file gives no population; {n} is IBGE's for {place} in 2019.", n=unit.population, place=unit.name)
        )
        return unit.population
    return None

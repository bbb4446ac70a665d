"""Rows that differ in age, sex or source made into one series: a total is kept, parts are added, or it is refused."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import tr
from epijax.data import dates, sums, words
from epijax.data.labels import ALTERNATIVES, PARTITIONS, Labelled, coded
from epijax.data.options import listed, option, shown, where_option


class Settled(NamedTuple):
    done: dict[int, str]
    """What was done about each column that told rows apart, in a few words."""
    copies: pd.DataFrame | None = None
    """The rows of all dated copies, each with the date of its `copy`."""


def settle(table: Labelled, notes: list[str]) -> Settled:
    """Leave only a total's rows in `table`, or give each group a `part` of its own if they are to be added."""
    copies = [at for at in table.free if table.about(at) == "copy" and table.are_dates(at)][:1]
    table.free = [at for at in table.free if at not in copies]
    table.key += copies
    done = {}
    while telling := table.telling():
        found = {at: _examine(table, at) for at in telling}
        at = next((at for at in telling if found[at].whole is not None), telling[0])
        table.free.remove(at)
        whole = found[at].whole
        done[at] = _add_up(table, at, found[at], notes) if whole is None else _keep_total(table, at, whole, notes)
    table.check_may_be_merged()
    for at in copies:
        table.key.remove(at)
        if table.rows[at].nunique() > 1:
            every = _keep_latest(table, at, notes)
            return Settled({**done, at: tr("the latest {column}", column=repr(shown(table.columns.header[at])))}, every)
    return Settled(done)


def _examine(table: Labelled, at: int) -> sums.Sums:
    codes, labels = coded(table.rows[at])
    if not table.amounts or table.role(at) in ("measure", "level"):
        return sums.Sums()
    found = sums.examine(sums.by_series(table.counts(), table.cells(), codes), labels, coded=table.role(at) is not None)
    named_by_user = at in table.columns.where and len(labels) > 2
    return found._replace(suspect=None) if named_by_user else found


def _keep_total(table: Labelled, at: int, whole: int, notes: list[str]) -> str:
    codes, labels = coded(table.rows[at])
    heading, total = shown(table.columns.header[at]), shown(labels.pop(whole))
    table.rows = table.rows[codes == whole]
    notes.append(
        tr(
            "In {column}, {total} is the total of the other rows ({others}), and is used alone.",
            column=repr(heading),
            total=repr(total),
            others=listed(labels),
        )
    )
    return f"{heading}={total}"


def _add_up(table: Labelled, at: int, found: sums.Sums, notes: list[str]) -> str:
    codes, labels = coded(table.rows[at])
    heading, options = shown(table.columns.header[at]), table.options
    parts = [label for n, label in enumerate(labels) if n not in found.subtotals]
    obstacle = _obstacle(table, at, parts, None if found.suspect is None else labels[found.suspect])
    if obstacle or not (options.repeats == "sum" or (options.add_up and table.role(at) == "place")):
        raise _refusal(table, at, found, obstacle)
    table.rows = table.rows.assign(part=table.cells(["part"]) * len(labels) + codes)[~np.isin(codes, found.subtotals)]
    notes.append(tr("The groups of {column} were added: {groups}.", column=repr(heading), groups=listed(parts)))
    if found.subtotals:
        notes.append(
            tr("Left out as sums of other groups: {groups}.", groups=listed(labels[n] for n in found.subtotals))
        )
    return tr("{n} groups of {column} added", n=len(parts), column=repr(heading))


def _obstacle(table: Labelled, at: int, parts: list[str], suspect: str | None) -> str:
    """Why a column's groups must not be added, if they must not."""
    role = table.role(at)
    if role in ALTERNATIVES:
        return f"They are different {ALTERNATIVES[role]}, and cannot be combined."
    if suspect is not None:
        return f"{shown(suspect or '(empty)')!r} may be a total of others, so they cannot be added."
    if role == "place" and table.options.places != () and at not in table.columns.lesser:
        return "They may be different places of one name, and are not added."
    return "The ages overlap, so they cannot be added." if role == "age" and _overlap(parts) else ""


def _refusal(table: Labelled, at: int, found: sums.Sums, obstacle: str) -> EpijaxError:
    codes, labels = coded(table.rows[at])
    heading, sizes = table.columns.header[at], np.bincount(codes)
    best = max(range(len(labels)), key=lambda n: (not words.is_rate(labels[n]), sizes[n], n == found.suspect, -n))
    remedy = f"Keep one, as with {where_option(heading, labels[best])}"
    partitions = [other for other in (at, *table.free) if table.role(other) in PARTITIONS]
    if obstacle:
        if found.suspect is not None and len(labels) > 2:
            remedy += ". If it is a group like the others, give --where once for each, and have the repeats summed"
    elif at in table.columns.lesser:
        remedy += f", or sum the places with {option('add_up', True)}"
    elif at in partitions and not table.telling(also=partitions):
        remedy += f", or add them with {option('repeats', 'sum')}"
    elif at not in partitions and table.options.places == ():
        remedy += f"; if they are places, {option('place_column', shown(heading))} reads them as such"
    held = listed((label or "(empty)" for label in labels), 20, "; ")
    sentences = [f"The rows differ in {shown(heading)!r}, which holds: {held}.", obstacle, f"{remedy}."]
    return EpijaxError(" ".join(filter(None, sentences)))


def _keep_latest(table: Labelled, at: int, notes: list[str]) -> pd.DataFrame:
    """Of dated copies of a series, keep each date's last. Returns them all."""
    cells, heading = table.rows[at], table.columns.header[at]
    days = dates.parse(cells, frozenset(), weekly="", usual=None, options=table.options, notes=[]).to_numpy()
    every = table.rows.assign(copy=days)
    table.rows = table.rows[days == pd.Series(days).groupby(table.cells()).transform("max").to_numpy()]
    if table.options.copies:
        notes.append(
            tr("The file holds dated copies. The counts up to a date are those of the first copy that has it.")
        )
        return every
    notes.append(
        tr(
            "The file holds dated copies, and each date is taken from the latest that has it. "
            "For one copy alone, give its date, as with {option}.",
            option=where_option(heading, cells.iloc[days.argmax()]),
        )
    )
    return every


def _overlap(ages: list[str]) -> bool:
    """Whether any two bands of age, such as `0-17` and `5-11`, share more than an edge."""
    bands = []
    for age in map(words.label, ages):
        edges = [int(number) for number in re.findall(r"\d+", age)]
        if not edges or re.search(r"\d ?(mo|me|d\b|da|di|w|se)", age):  # Infants' months and days.
            continue
        if len(edges) == 2:
            bands.append((edges[0], float(edges[1])))
        elif re.search(r"\+|>|over|older|mais|mas|plus", age):
            bands.append((edges[0], math.inf))
        elif re.search("<|under|menor", age):
            bands.append((0, float(edges[0])))
    return any(after[0] < before[1] for before, after in itertools.pairwise(sorted(set(bands))))

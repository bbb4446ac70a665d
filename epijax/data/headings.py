"""Where each measure stands among a place's rows: in a column of its own, or in rows that are labelled with it."""

from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epijax._errors import EpijaxError, unknown
from epijax._language import tr
from epijax._words import term
from epijax.data import measures, timing, words
from epijax.data.atlas import Choice
from epijax.data.header import position
from epijax.data.labels import coded
from epijax.data.measures import Count
from epijax.data.options import Options, listed, option, shown, where_option
from epijax.data.scan import Scan

_RESERVED = ("date", "place", "part", "population", "file", "line")


class Heading(NamedTuple):
    text: str  # The header of its column or the label of its rows; empty if it has neither.
    at: int
    kind: str | None
    certain: bool
    rows: int = 0  # The number that its rows have under `heading`.
    kept: bool = False  # Not a count to be totalled, but a column that the user wants as it is.


def find(
    rows: pd.DataFrame, scan: Scan, choice: Choice, options: Options, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, Heading], int | None]:
    """The rows that hold a measure, numbered under `heading`; their headings; and the column of their labels."""
    columns = scan.columns
    sole = columns.value or (next(iter(columns.counts.values())) if len(columns.counts) == 1 else None)
    at = None if sole is None else _label_column(rows, scan, options)
    if sole is not None and at is not None:
        rows, found = _by_rows(rows, at, sole, scan, options, notes)
    else:
        rows = rows.assign(heading=0)
        found = {name: Heading(columns.header[count.at], *count) for name, count in columns.counts.items()}
        if columns.value:
            own = "" if columns.days or columns.spread else columns.header[columns.value.at]
            label = next(filter(words.measure_in, _sole_labels(rows, scan)), own)
            found[_unnamed_measure(rows, scan, choice, options, notes)] = Heading(label, *columns.value)
    first = min(heading.rows for heading in found.values()) if found else 0
    kept = {name: Heading(name, at, None, True, first, True) for name, at in columns.kept.items()}
    kept |= {name: heading for name, heading in found.items() if heading.kept}
    counted = {name: heading for name, heading in found.items() if not heading.kept}
    for name in kept.keys() & {*_RESERVED, *counted, *(f"new_{measure}" for measure in counted)}:
        raise EpijaxError(f"The result has a {name!r} of its own, so {option('keep', name)} is not needed or possible.")
    return rows, counted | kept, at


def _named(scan: Scan, options: Options) -> list[str]:
    """The headings that the user gave and the header lacks."""
    names = (*options.stated.values(), *options.keep)
    return [name for name in names if position(scan.columns.header, name) is None]


def _label_column(rows: pd.DataFrame, scan: Scan, options: Options) -> int | None:
    """The column whose labels say which measure a row is, if there is one."""
    columns, named, best = scan.columns, _named(scan, options), []
    for at in (at for at in columns.others if at in rows and at in columns.texts):
        about, labels = words.about(columns.header[at]), list(rows[at].unique()[:500])
        said = {spelt.measure for spelt in map(words.spelt, labels) if spelt} - {words.VALUE}
        if any(position(labels, name) is not None for name in named):
            return at
        # A column called `cases` may hold deaths too, but then the labels name both.
        enough = len(said) > 1 and said >= columns.counts.keys() if columns.counts else bool(said)
        # "Confirmed" beside "probable" is one group of the cases, and beside "deaths" all of them.
        enough &= len(said) > 1 or len(labels) == 1 or not all(map(words.is_case_status, filter(words.spelt, labels)))
        is_about_measures = about == "measure" or (about is None and words.are_measures(labels))
        if enough and is_about_measures and not (options.measure and len(labels) == 1):
            best.append((len(said), said != {"cases"}, about == "measure", -at))
    for name in named:
        labels = [
            label for at in columns.texts if at in rows and not columns.personal for label in rows[at].unique()[:20]
        ]
        raise unknown("column or label", name, map(shown, [*columns.header[:30], *labels]))
    return -max(best)[-1] if best else None


def _by_rows(
    rows: pd.DataFrame, at: int, values: Count, scan: Scan, options: Options, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, Heading]]:
    codes, labels = coded(rows[at])
    header = scan.columns.header[at]
    counts = measures.find(labels, scan.columns.layout, options)
    if options.measure and options.measure not in counts:
        raise EpijaxError(
            f"No label under {shown(header)!r} is known to mean {options.measure}. It holds: "
            f"{listed(labels, 20, '; ')}. Keep the right rows, as with {where_option(header, labels[0])}."
        )
    found = {
        measure: Heading(labels[n], values.at, kind or values.kind, certain or (values.certain and not kind), n)
        for measure, (n, kind, certain) in counts.items()
    }
    for name in _named(scan, options):
        if (n := position(labels, name)) is None:
            raise unknown(f"label under {shown(header)!r} called", name, map(shown, labels))
        if name in options.keep:
            found[labels[n]] = Heading(labels[n], values.at, None, True, n, kept=True)
    if not found:
        raise EpijaxError(
            f"Several labels could be the counts: {listed(labels, 20, '; ')}. Choose with {option('where')}."
        )
    used = {heading.rows for heading in found.values()}
    if unused := [label for n, label in enumerate(labels) if n not in used]:
        notes.append(
            tr("Rows not used, by {column}: {rows}.", column=repr(shown(header)), rows=listed(unused, 8, "; "))
        )
    return rows.assign(heading=codes)[np.isin(codes, list(used))], found


def _sole_labels(rows: pd.DataFrame, scan: Scan) -> list[str]:
    """The labels that all rows have, in columns that are about the measure."""
    columns = scan.columns
    about = (at for at in columns.others if at in rows and words.about(columns.header[at]) == "measure")
    return [labels[0] for at in about if at in columns.texts and len(labels := rows[at].unique()) == 1]


def _unnamed_measure(rows: pd.DataFrame, scan: Scan, choice: Choice, options: Options, notes: list[str]) -> str:
    """What the values count, when no label of theirs spells it."""
    columns, name = scan.columns, scan.table.member.name
    labels = _sole_labels(rows, scan)
    if columns.days and words.spelt(choice.whole.name):
        labels.append(choice.whole.name)
    for label in labels:
        measures.refuse_rate(label, options.measure or "events")
        said = words.measure_in(label)
        if words.is_level(label) or words.is_moving_sum(label) or (said and options.measure not in (None, said)):
            raise EpijaxError(
                f"The rows are labelled {shown(label)!r}, which is no count of new {options.measure or 'events'}. "
                f"To use the numbers as they are, give {option('keep')}."
            )
    if options.measure:
        return options.measure
    for text in (*labels, PurePath(name).name, *scan.table.header.title):
        if measure := words.measure_in(text):
            return measure
    if columns.layout.measure:
        notes.append(
            tr(
                "The file does not say what it counts; {layout} are mostly {measure}. If these are not, give {option}.",
                layout=columns.layout.name,
                measure=term(columns.layout.measure),
                option=option("measure"),
            )
        )
        return columns.layout.measure
    what = (
        f"a column for each {'date' if columns.days else 'place'}"
        if columns.days or columns.spread or not columns.value
        else repr(shown(columns.header[columns.value.at]))
    )
    raise EpijaxError(
        f"The table has {what}, and neither it nor the file's name says what it counts. "
        f"Give {option('measure', *words.MAIN)}, or put that word in the name of each file."
    )


def qualified(
    found: dict[str, Heading], rows: pd.DataFrame, free: list[int], told: Collection[int], scan: Scan, options: Options
) -> dict[str, Heading]:
    """The headings with the kinds that the user, their rows' labels, the layout or the file's name give them."""
    columns, result = scan.columns, dict(found)
    scales = [
        at
        for at in free
        if at in told or at in columns.where or words.about(columns.header[at]) == "measure"
        if not words.is_rate(columns.header[at]) and words.about(columns.header[at]) in (None, "measure")
    ]
    for measure, heading in found.items():
        if heading.kept:
            continue
        own = rows["heading"].to_numpy() == heading.rows
        labels = [texts[0] for at in scales if len(texts := pd.unique(rows[at].to_numpy()[own])) == 1]
        for label in labels:
            measures.refuse_rate(label, measure)
        if options.counts and (columns.value or not heading.kind):
            result[measure] = heading._replace(kind=options.counts, certain=True)
        elif not heading.kind:
            layout = columns.layout
            named = [words.kind_in(PurePath(scan.table.member.name).name)] if columns.value else []
            said = next(filter(None, [*map(words.kind_in, labels), *named]), None)
            result[measure] = heading._replace(kind=said or layout.kind, certain=bool(layout.kind and not said))
    return result


def check_are_counts(
    values: NDArray[np.floating], days: pd.Series, heading: Heading, measure: str, unnamed: bool
) -> None:
    """Refuse rates and sums over a moving window. Fractions are allowed under a header that says they are counts."""
    known = values[~np.isnan(values) & (values != 0)]
    said = words.spelt(heading.text)
    doubtful = (unnamed or "incid" in words.key(heading.text)) and (said is None or said.measure == words.VALUE)
    if doubtful and len(known) and (known % 1 != 0).mean() > 0.5:
        raise EpijaxError(
            f"Most of the values are fractions, so they are rates or shares and not counts of {measure}. "
            f"To use them in a model of your own, give {option('keep')}; or check {option('decimal')}."
        )
    if words.is_moving_sum(heading.text) and days.nunique() > 1 and not timing.is_weekly(days):
        raise EpijaxError(
            f"{shown(heading.text)!r} is a sum over several days, given each day, so each of the {measure} is in it "
            "many times. Choose the column of new counts or of totals."
        )

"""A reading in words, for a person to check against the file."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from epijax._language import dated, joined, numeral, tr, tr_n
from epijax._words import term
from epijax.data import timing, words
from epijax.data.atlas import Choice
from epijax.data.options import either, listed, option, shown
from epijax.data.rows import Piece

_KINDS = {"cumulative": tr("cumulative"), "incident": tr("incident"), None: tr("as published")}


def line(pieces: list[Piece], values: pd.DataFrame, frame: pd.DataFrame, kinds: dict[str, str], choice: Choice) -> str:
    """The whole reading in one line: which rows, which columns, which period, and the last totals."""
    parts = [
        _rows(pieces, values[values["date"] <= frame.index[-1]], choice),
        _once(_source(piece, name, kinds) for piece in pieces for name in piece.headings if name in frame),
        _period(pieces, frame.index),
    ]
    last = {name: frame[name].dropna() for name in [name for name in words.MAIN if name in kinds] or kinds}
    if ends := [
        joined(" ", [numeral(total.iloc[-1], ",.12g"), term(name)]) for name, total in last.items() if len(total)
    ]:
        parts.append(tr("last total {counts}", counts=joined(", ", ends)))
    layouts = _once(piece.scan.columns.layout.name for piece in pieces)
    return tr("Read as {layout}: {reading}.", layout=layouts, reading=joined("; ", parts))


def _rows(pieces: list[Piece], values: pd.DataFrame, choice: Choice) -> str:
    if pieces[0].scan.columns.line_list:
        count = int(values[list({name for piece in pieces for name in piece.headings})].sum().sum())
    else:
        count = len(values[["file", "line"]].drop_duplicates())
    conditions = [
        f"{shown(piece.scan.columns.header[at])}={listed(labels.values(), 4, '|')}"
        for piece in pieces
        for at, labels in piece.scan.columns.where.items()
    ]
    groups = _once([*conditions, *(done for piece in pieces for done in piece.settled.values())])
    place = shown(choice.name or "") or (tr("all places") if len(choice.entries) > 1 else "")
    rows = tr_n("{n} row", "{n} rows", count)
    if place and not choice.taken:
        rows = tr("{rows} of {place}", rows=rows, place=place)
    return _with_remark(rows, groups) if groups else rows


def _source(piece: Piece, name: str, kinds: dict[str, str]) -> str:
    heading = piece.headings[name]
    if piece.scan.columns.line_list:
        return tr("{measure} as one for each row", measure=term(name))
    source = term(shown(name))
    if heading.text and not heading.kept:
        source = tr("{measure} from {column}", measure=source, column=repr(shown(heading.text)))
    return _with_remark(source, _KINDS[kinds.get(name)])


def _with_remark(text: str, remark: str) -> str:
    return joined("", [text, " (", remark, ")"])


def _period(pieces: list[Piece], days: pd.DatetimeIndex) -> str:
    daily = len(days) > 1 and np.median(np.diff(days) / np.timedelta64(1, "D")) == 1
    pace = tr("weekly") if timing.is_weekly(days) else tr("daily") if daily else tr("dated")
    source = _once(piece.scan.columns.time_source for piece in pieces)
    first, last = dated(days[0], "figures"), dated(days[-1], "figures")
    return tr("{pace} by {column}, {first} to {last}", pace=pace, column=source, first=first, last=last)


def unused(piece: Piece) -> str:
    """A note of the columns that might have been the cases or the deaths."""
    columns = piece.scan.columns
    lacking = [f"{name}_column" for name in ("cases", "deaths") if name not in piece.headings]
    names = [columns.header[at] for at in columns.others if at not in (*columns.texts, *columns.where, *piece.settled)]
    if any(names) and lacking and not (columns.layout.distinctive or columns.line_list or columns.days):
        remedy = either(map(option, [*lacking, "keep"]))
        return tr(
            "Columns not used: {columns}. To use one, give {option}.",
            columns=listed(filter(None, names)),
            option=remedy,
        )
    return ""


def _once(texts: Iterable[str]) -> str:
    return joined(", ", dict.fromkeys(texts))

"""A reading in words, for a person to check against the file."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from epijax.data import timing, words
from epijax.data.atlas import Choice
from epijax.data.options import listed, option, shown
from epijax.data.rows import Piece


def line(pieces: list[Piece], values: pd.DataFrame, frame: pd.DataFrame, kinds: dict[str, str], choice: Choice) -> str:
    """The whole reading in one line: which rows, which columns, which period, and the last totals."""
    parts = [
        _rows(pieces, values[values["date"] <= frame.index[-1]], choice),
        _once(_source(piece, name, kinds) for piece in pieces for name in piece.headings if name in frame),
        _period(pieces, frame.index),
    ]
    last = {name: frame[name].dropna() for name in [name for name in words.MAIN if name in kinds] or kinds}
    if ends := ", ".join(f"{total.iloc[-1]:,.12g} {name}" for name, total in last.items() if len(total)):
        parts.append(f"last total {ends}")
    return f"Read as {_once(piece.scan.columns.layout.name for piece in pieces)}: {'; '.join(parts)}."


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
    place = "" if choice.taken else choice.name or ("all places" if len(choice.entries) > 1 else "")
    return f"{count:,} row{'s' * (count != 1)}" + (place and f" of {shown(place)}") + (groups and f" ({groups})")


def _source(piece: Piece, name: str, kinds: dict[str, str]) -> str:
    heading = piece.headings[name]
    if piece.scan.columns.line_list:
        return f"{name} as one for each row"
    source = f" from {shown(heading.text)!r}" if heading.text and not heading.kept else ""
    return f"{shown(name)}{source} ({kinds.get(name, 'as published')})"


def _period(pieces: list[Piece], days: pd.DatetimeIndex) -> str:
    daily = len(days) > 1 and np.median(np.diff(days) / np.timedelta64(1, "D")) == 1
    pace = "weekly" if timing.is_weekly(days) else "daily" if daily else "dated"
    source = _once(piece.scan.columns.time_source for piece in pieces)
    return f"{pace} by {source}, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}"


def unused(piece: Piece) -> str:
    """A note of the columns that might have been the cases or the deaths."""
    columns = piece.scan.columns
    lacking = [f"{name}_column" for name in ("cases", "deaths") if name not in piece.headings]
    names = [columns.header[at] for at in columns.others if at not in (*columns.texts, *columns.where, *piece.settled)]
    if any(names) and lacking and not (columns.layout.distinctive or columns.line_list or columns.days):
        remedy = " or ".join(map(option, [*lacking, "keep"]))
        return f"Columns not used: {listed(filter(None, names))}. To use one, give {remedy}."
    return ""


def _once(texts: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(texts))

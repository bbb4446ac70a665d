"""CSV that is safe to open in a spreadsheet."""

import re

import pandas as pd

__all__ = ["to_csv"]

# A spreadsheet in a semicolon or tab locale starts a new cell after those too, and at a line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def _as_text(cell: object) -> object:
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def to_csv(frame: pd.DataFrame) -> str:
    """`frame` as CSV, with an apostrophe before any text that would run as a formula. A named index is included."""
    table = frame.reset_index(drop=all(name is None for name in frame.index.names))
    for at, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            table.isetitem(at, table.iloc[:, at].astype(object).map(_as_text))
    table.columns = table.columns.map(_as_text)
    return table.to_csv(index=False, lineterminator="\n")

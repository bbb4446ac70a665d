"""`where`: the rows that have given cells. A value that no row has is a mistake, and is refused."""

import numpy as np
from numpy.typing import NDArray

from epijax._errors import EpijaxError, nearest
from epijax.data import words
from epijax.data.chunks import Chunk
from epijax.data.options import listed, option, shown, where_option
from epijax.data.tables import Table

_MOST_LABELS = 1000


class Conditions:
    def __init__(self, table: Table) -> None:
        self.table, self._rows = table, 0
        self._met: dict[int, dict[str, str]] = {at: {} for at in table.columns.where}

    def passes(self, chunk: Chunk, dated: NDArray[np.bool_]) -> NDArray[np.bool_]:
        passes = np.ones(len(dated), bool)
        self._rows += int(dated.sum())
        for at, wanted in self.table.columns.where.items():
            codes, texts = chunk.coded(at)
            labels = [words.label(text) for text in texts]
            passes &= np.array([label in wanted for label in labels], bool)[codes]
            for code in np.unique(codes[dated]).tolist():
                if labels[code] in wanted or len(self._met[at]) < _MOST_LABELS:
                    self._met[at].setdefault(labels[code], texts[code])
        return passes

    def check(self) -> None:
        """Once all rows have been seen."""
        columns = self.table.columns
        for at, wanted in columns.where.items():
            met, heading = self._met[at], columns.header[at]
            private = columns.personal or len(met) > max(min(self._rows / 2, _MOST_LABELS - 1), 30)  # One for each row.
            for value in (typed for label, typed in wanted.items() if label not in met):
                near = None if private else nearest(value, met.values())
                raise EpijaxError(
                    f"No row of {self.table.member.name} has {value!r} under {shown(heading)!r}. "
                    + ("" if private else f"It holds: {listed(met.values(), 20, '; ')}. ")
                    + (f"Did you mean {where_option(heading, near)}?" if near else f"Check {option('where')}.")
                )

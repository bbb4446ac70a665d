"""Which line of a text is the table's header. A row of data never is, whatever words it holds."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from epijax._errors import EpijaxError, unknown
from epijax.data import dates, numbers, words
from epijax.data.options import Options, listed, shown
from epijax.data.words import key

_SEPARATORS = ",;\t|"
_HINT = re.compile(r"\s*[(\[](dd|mm|yyyy|aaaa|tt|jj|gg)[-/. dmyatj]*[)\]]", re.IGNORECASE)
_LOOK_AHEAD = 8  # Units and remarks may stand between a header and its data.
_CLEAR = 2  # The first figure of the score of a header that names both the dates and the counts.


@dataclass(frozen=True)
class Header:
    cells: list[str]
    separator: str
    lines: int  # Down to and including the header.
    title: list[str]  # The lines above it.
    below: list[list[str]]  # The first rows.
    days: list[int]  # The columns that are headed by a date or a week.
    stacked: bool = False  # Made of two rows.

    @cached_property
    def names(self) -> list[str]:
        return [name_of(cell) for cell in self.cells]

    @property
    def listed(self) -> str:
        return f"Its columns are: {listed(filter(None, self.cells), 30)}."

    def position(self, name: str) -> int:
        """The column that a user names, or the error that lists them."""
        at = position(self.cells, name)
        if at is None:
            raise unknown("column", name, map(shown, self.cells))
        return at

    def column(self, at: int) -> list[str]:
        """The first cells of a column, from rows of data, without those that are empty."""
        return [row[at] for row in self._data if at < len(row) and shape(row[at])]

    def has(self, at: int, kind: str) -> bool:
        """Whether any of those cells has this `shape`."""
        return kind in map(shape, self.column(at))

    @cached_property
    def _data(self) -> list[list[str]]:
        return list(filter(_holds_data, self.below))

    @property
    def texts(self) -> list[int]:
        """The columns that hold words."""
        return [at for at in range(len(self.cells)) if self.has(at, "text")]

    @property
    def period(self) -> list[str]:
        """The lines of the title in which TabNet names the years."""
        return [line for line in self.title if key(line).startswith("periodo")]


def position(headings: Sequence[str], name: str) -> int | None:
    """Where the heading is that a user means: as typed, or else in another case or without its accents and signs."""
    for fold in (str, words.label, name_of, key):
        hits = [at for at, heading in enumerate(headings) if fold(name) and fold(heading) == fold(name)]
        if len(hits) > 1:
            raise EpijaxError(f"{len(hits)} columns are headed {name!r}. Give each a header of its own.")
        if hits:
            return hits[0]
    return None


def name_of(cell: str) -> str:
    """A header as a key. A share or a rate keeps a mark, so that `deaths (%)` is not `deaths`."""
    return key(_HINT.sub("", cell)) + ("rate" if "%" in cell else "")


@lru_cache(maxsize=16384)
def shape(cell: str) -> str:
    """Whether a cell is a "date", a "number", "text", or "" for none of these."""
    if cell.isdigit():
        return "number"
    if key(cell) in words.MISSING:
        return ""
    return "date" if dates.is_spelt_out(cell) else "number" if numbers.is_number(cell) else "text"


def split(line: str, separator: str) -> list[str]:
    return _first(csv.reader([line], delimiter=separator, skipinitialspace=True))


def find_header(lines: list[str], options: Options) -> Header | None:
    """The line, under whichever separator, that names the most columns we know. None if all lines are data."""
    best: tuple[tuple[int, ...], Header] | None = None
    headless = 0  # The width of the widest row of data with nothing above it.
    for separator in _SEPARATORS:
        rows = [split(line, separator) for line in lines]
        earlier: list[list[str]] = []
        for at in (at for at, row in enumerate(rows) if any(row) and (at == 0 or separator in lines[at])):
            # A header cell may hold a line break, so rows are counted by the lines that they take.
            reader = csv.reader(lines[at : at + 20], delimiter=separator, skipinitialspace=True)
            cells = _first(reader)
            below = [row for row in rows[at + reader.line_num :] if any(row)]
            header = Header(cells, separator, at + reader.line_num, lines[:at], below, _days(cells, earlier, below))
            header = _with_upper_row(header, earlier[-1] if earlier else [])
            score = _score(header, earlier, options)
            if score and (best is None or score > best[0] or (header.stacked and score[0] >= best[0][0])):
                best = score, header
            if score and score[0] == _CLEAR and len(cells) > 2 and any(map(_holds_data, below[:1])):
                break
            if not score and not earlier:
                headless = max(headless, len(cells))
            earlier.append(cells)
    return best[1] if best and (best[0][0] or len(best[1].cells) >= headless) else None


def _with_upper_row(header: Header, upper: list[str]) -> Header:
    """A header joined with the row above it, if it is in two rows: `cases` over `new` and `total`."""
    cells = header.cells
    named = [cell for cell in cells if cell]
    bare = any((words.kind_in(cell) and not words.spelt(cell)) or key(cell) in words.TOTALS for cell in named)
    if len(upper) != len(cells) or _holds_data(upper) or _holds_data(cells):
        return header
    if not ((bare and any(map(words.spelt, upper))) or (len(set(named)) < len(named) and sum(map(bool, upper)) > 1)):
        return header
    spread: Iterator[str] = itertools.accumulate(upper, lambda before, cell: cell or before)
    joined = [
        " ".join(dict.fromkeys([over, cell])).strip() if cell else own
        for own, over, cell in zip(upper, spread, cells, strict=True)
    ]
    return replace(header, cells=joined, stacked=True)


def _first(reader: Iterator[list[str]]) -> list[str]:
    try:
        return [cell.strip().strip("\ufeff") for cell in next(reader, [])]
    except csv.Error:
        return []


def _holds_data(cells: list[str]) -> bool:
    return any(shape(cell) in ("date", "number") for cell in cells)


def _alike(one: list[str], other: list[str]) -> bool:
    """Whether two rows have their dates, numbers and text in the same columns."""
    shapes = [(shape(a), shape(b)) for a, b in zip(one, other, strict=False)]
    return len(one) == len(other) and _holds_data(other) and all(a == b or not (a and b) for a, b in shapes)


def _days(cells: list[str], earlier: list[list[str]], below: list[list[str]]) -> list[int]:
    """The columns of a wide table: dates or weeks that stand over counts, and not under or over other dates."""
    spelt_out = [at for at, cell in enumerate(cells) if shape(cell) == "date"]
    bare = [at for at, cell in enumerate(cells) if shape(cell) == "number"]
    if len(spelt_out) >= 2:
        days = sorted(spelt_out + [at for at in bare if dates.looks_like_date(cells[at])])
    elif spelt_out or any(sum(map(bool, row)) >= sum(map(bool, cells)) - 1 for row in earlier):
        return []  # Under another row as wide, numbers are counts, however much they look like days.
    else:
        days = bare if dates.are_in_step([cells[at] for at in bare]) else []

    def shapes(rows: list[list[str]]) -> Iterator[str]:
        return (shape(row[at]) for row in rows for at in days if at < len(row))

    among_dates = list(shapes(earlier[-1:])).count("date") > 1 or "date" in shapes(below[:5])
    return days if "number" in shapes(below) and not among_dates else []


def _score(header: Header, earlier: list[list[str]], options: Options) -> tuple[int, ...] | None:
    """How much a row looks like the header, for comparing it with other rows; None if it cannot be."""
    cells, names = header.cells, header.names
    roles = sum(words.has_role(name, *words.ROLES) for name in names)
    if header.days:
        return 1 + bool(roles), True, roles, len(cells)
    stated = {key(name) for name in (*options.stated.values(), *options.keep)}
    time = any(words.has_role(name, "date", "week") or name == key(options.date_column or "date") for name in names)
    counts = sum(name in stated or bool(words.spelt(cell)) for cell, name in zip(cells, names, strict=True))
    if _holds_data(cells):  # A header may have a year or a date in it, but then it is unlike its neighbours.
        named = time or any(map(words.about, cells[:1]))
        if not named or any(_alike(cells, row) for row in [*earlier[-1:], *header.below[:1]]):
            return None
    if any(len(row) == len(cells) and _holds_data(row) for row in earlier) and (_holds_data(cells) or not time):
        return None
    if any(map(_holds_data, earlier)) and not any(map(_holds_data, header.below[:_LOOK_AHEAD])):
        return None  # A footnote.
    figures = [at for at in range(len(cells)) if header.has(at, "date") or header.has(at, "number")]
    if figures and not (time or counts) and not any(shape(cells[at]) for at in figures):
        return None  # A row of data whose dates and numbers are missing.
    return (
        _CLEAR if header.stacked else time + bool(counts),
        time or header.stacked,
        counts + roles + header.stacked,
        len(cells),
    )

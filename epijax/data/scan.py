"""One pass over a table in bounded memory: its places and dates, and the rows of the places that are wanted."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epijax._errors import EpijaxError
from epijax.data import dates, words
from epijax.data.chunks import Chunk, Coded, chunks
from epijax.data.conditions import Conditions
from epijax.data.layouts import TABNET
from epijax.data.options import option
from epijax.data.places import Place, describe, fold, has_na_as_code
from epijax.data.tables import Table

_MOST_ROWS = 2_000_000
_MOST_PLACES = 100_000
_MOST_CELLS = 250_000_000  # Four bytes each.
_MOST_DATES = 40_000
_UNDATED, _OVERFLOWING = 0, 1  # The first two entries of a scan's dates.
_LINE, _PLACE, _WHEN, _CELLS = range(4)  # What is held of a row.

Ints = NDArray[np.integer]


class Scan:
    """What one pass found. It holds on to the rows of the places that `keep` accepts, each cell as a number.

    It also looks out for the folded names that are `sought` in the columns that are not accounted for.
    """

    def __init__(self, table: Table, keep: Callable[[Place], bool], sought: Collection[str] = ()) -> None:
        self.table, self.columns = table, (columns := table.columns)
        self.places: Counter[Place] = Counter()  # The dated rows of each, in the file's order.
        self.kept: set[Place] = set()
        self._dates: dict[str, int] = {"": _UNDATED, "\n": _OVERFLOWING}
        self.sighted: dict[int, set[str]] = {}
        self._keep, self._sought = keep, set(sought)
        self._watched = [at for at in columns.others if sought and columns.may_name_places(at)]
        self._outline = _Outline() if columns.layout is TABNET and columns.days and "place" in columns.roles else None
        self._coded = {role for role, at in columns.place_roles.items() if has_na_as_code(table.header.column(at))}
        self._roles = [*columns.place_roles, *(["above"] if self._outline else [])]
        self._conditions, self._strays = Conditions(table), _Strays(table)
        self._date_entry = lru_cache(maxsize=16384)(self._new_date_entry)
        self._place_entry = lru_cache(maxsize=None)(self._new_place_entry)
        self._ids: dict[Place, int] = {}
        self._wanted: list[bool] = []
        self._texts: dict[str, int] = {}
        self._stored = columns.stored
        blocks: list[Ints] = [np.zeros((0, _CELLS + len(self._stored)), np.int32)]
        size, self._dated = 0, np.zeros((2, _MOST_PLACES), int)  # Each place's rows, and those that pass `where`.
        needed = {*columns.place_roles.values(), *columns.time_roles, *columns.where, *self._stored, *self._watched}
        spread = {at: columns.header[at] for at in columns.spread}
        for chunk in chunks(table, (needed | spread.keys()) - {len(table.header.cells)}):
            chunk = chunk.gathered(spread, columns.roles["place"]) if spread else chunk
            blocks.append(self._take(chunk))
            if (size := size + blocks[-1].size) > _MOST_CELLS:
                raise self._too_large()
        self._conditions.check()
        self._known = list(self._ids)
        before, after = self._dated
        self._strays.check(int(before.sum()))
        self.places.update({place: int(after[n]) for place, n in self._ids.items() if after[n]})
        self.filtered_out = [place for place, n in self._ids.items() if before[n] and not after[n]]
        self._rows = np.concatenate(blocks)

    def _take(self, chunk: Chunk) -> Ints:
        """What is to be held of a chunk."""
        when = self._when(chunk)
        names = [chunk.coded(at) for at in self.columns.place_roles.values()]
        if self._outline:
            above, ended = self._outline.follow(chunk.coded(self.columns.roles["place"]))
            names.append(above)
            when[ended] = _UNDATED
        if self.columns.line_list:  # Cells that have slipped may put a patient's name under the places.
            names = [(np.where(chunk.overflowing, len(texts), codes), [*texts, ""]) for codes, texts in names]
        group, labels = _combinations(names, len(when))
        places = np.fromiter(map(self._place_entry, labels), int, len(labels))[group]
        passes = self._conditions.passes(chunk, when != _UNDATED)
        for tally, rows in zip(self._dated, (when != _UNDATED, passes & (when != _UNDATED)), strict=True):
            counts = np.bincount(places[rows])
            tally[: len(counts)] += counts
        self._strays.follow(chunk, when != _UNDATED)
        for at in self._watched:
            if met := self._sought.intersection(map(fold, chunk.coded(at)[1])):
                self.sighted.setdefault(at, set()).update(met)
        rows = np.flatnonzero(passes & np.array(self._wanted, bool)[places])
        block = np.empty((len(rows), _CELLS + len(self._stored)), np.int32)
        block[:, _LINE], block[:, _PLACE], block[:, _WHEN] = chunk.lines[rows], places[rows], when[rows]
        for n, at in enumerate(self._stored if len(rows) else (), _CELLS):
            codes, texts = chunk.coded(at, rows)
            block[:, n] = np.array([self._texts.setdefault(text, len(self._texts)) for text in texts])[codes]
        return block

    def _when(self, chunk: Chunk) -> Ints:
        """Each row's entry among the dates. Footnotes and rows of totals have no date."""
        group, labels = _combinations([chunk.coded(at) for at in self.columns.time_roles], len(chunk.lines))
        if self.columns.days:
            yearly = np.array([all(year[:1].isdigit() for year in label) for label in labels], bool)[group]
            filled = np.any([chunk.filled(at) for at in self.columns.days], axis=0)
            when = np.where(filled & yearly, self._dates.setdefault("any", len(self._dates)), _UNDATED)
        else:
            when = np.fromiter(map(self._date_entry, labels), int, len(labels))[group]
        # A footnote may overflow, but in a line list it is more likely a row whose date has slipped.
        return np.where(chunk.overflowing & ((when != _UNDATED) | self.columns.line_list), _OVERFLOWING, when)

    def _new_date_entry(self, cells: tuple[str, ...]) -> int:
        if len(self._dates) > _MOST_DATES:
            raise EpijaxError(
                f"{self.table.member.name} has over {_MOST_DATES:,} different dates. Check {option('date_column')}."
            )
        return self._dates.setdefault(_date_text(cells), len(self._dates))

    def _new_place_entry(self, cells: tuple[str, ...]) -> int:
        place = describe(
            dict(zip(self._roles, cells, strict=True)), self.columns.layout, self.columns.abroad, self._coded
        )
        entry = self._ids.setdefault(place, len(self._ids))
        if entry == _MOST_PLACES:
            raise self._too_large()
        if entry == len(self._wanted):
            self._wanted.append(self._keep(place))
            if self._wanted[entry]:
                self.kept.add(place)
        return entry

    def _too_large(self) -> EpijaxError:
        return EpijaxError(
            f"{self.table.member.name} has over {_MOST_ROWS:,} rows for one place, over {_MOST_PLACES:,} places, or "
            f"more than fits in memory. Check {option('place_column')}, or keep fewer rows with {option('where')}."
        )

    @cached_property
    def written_dates(self) -> pd.Series:
        """Each of the table's dates as it is written, in the order of the file."""
        heads = [self.columns.header[at] for at in self.columns.days]
        return pd.Series(heads or list(self._dates)[_OVERFLOWING + 1 :], dtype=object)

    @cached_property
    def date_texts(self) -> frozenset[str]:
        return frozenset(() if self.columns.days else self.written_dates)

    @cached_property
    def _by_place(self) -> tuple[Ints, Ints]:
        order = np.argsort(self._rows[:, _PLACE], kind="stable")
        return order, np.searchsorted(self._rows[order, _PLACE], np.arange(len(self._known) + 1))

    @cached_property
    def _spellings(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(list(self._texts), object), np.array(list(self._dates), object)

    def _of(self, places: Iterable[Place]) -> Ints:
        order, edges = self._by_place
        ids = [self._ids[place] for place in places if place in self._ids]
        return np.sort(np.concatenate([order[:0], *(order[edges[n] : edges[n + 1]] for n in ids)]))

    def covering(self, places: Iterable[Place]) -> "Scan":
        """This scan if it holds those places' rows, or else a second pass that does."""
        present = {place for place in places if place in self.places}
        return self if present <= self.kept else Scan(self.table, (self.kept | present).__contains__)

    def rows(self, parts: Mapping[Place, int]) -> pd.DataFrame:
        """The text of those places' rows by line, with `when` (empty if undated) and the number of their `part`."""
        at = self._of(parts)
        if len(at) * max(len(self.columns.days), 1) > _MOST_ROWS * (3 if self.columns.days else 1):
            raise self._too_large()
        rows, (texts, whens) = self._rows[at], self._spellings
        if len(overflowing := rows[rows[:, _WHEN] == _OVERFLOWING, _LINE]):
            raise EpijaxError(
                f"Line {overflowing[0]} has more cells than the header, so its columns cannot be matched. "
                f"Put quotes around any name or number that holds {self.table.header.separator!r}."
            )
        cells = np.column_stack([texts[rows[:, _CELLS:]], whens[rows[:, _WHEN]]])
        frame = pd.DataFrame(cells, rows[:, _LINE], [*self._stored, "when"], object)
        ids, which = np.unique(rows[:, _PLACE], return_inverse=True)
        frame["part"] = np.array([parts[self._known[n]] for n in ids], int)[which]
        return frame

    def tally(self, places: Iterable[Place]) -> tuple[pd.Series, int, int]:
        """The number of those places' rows for each date as written, of those with none, and of malformed ones."""
        counts = np.bincount(self._rows[self._of(places), _WHEN], minlength=len(self._dates))
        dated = pd.Series(counts, pd.Index(self._spellings[1], object)).iloc[_OVERFLOWING + 1 :]
        return dated[dated > 0], int(counts[_UNDATED]), int(counts[_OVERFLOWING])


class _Strays:
    """Rows with counts but no date, among dated ones. A few are subtotals; many have lost their dates."""

    def __init__(self, table: Table) -> None:
        self.table, self.first, self.among, self.since = table, 0, 0, 0
        self.counts = [] if table.columns.days else table.columns.counted

    def follow(self, chunk: Chunk, dated: NDArray[np.bool_]) -> None:
        rows = np.flatnonzero(~dated)
        counted = chunk.overflowing[rows]
        for codes, texts in (chunk.coded(at, rows) for at in self.counts if len(rows)):
            counted |= np.array([text[:1].isdigit() for text in texts], bool)[codes]
        strays = rows[counted] if self.counts else rows[:0]
        self.first = self.first or (int(chunk.lines[strays[0]]) if len(strays) else 0)
        if dated.any():
            before = int((strays < np.flatnonzero(dated)[-1]).sum())
            self.among, self.since, strays = self.among + self.since + before, 0, strays[before:]
        self.since += len(strays)

    def check(self, dated: int) -> None:
        if self.among > max(2, 0.4 * dated):
            raise EpijaxError(
                f"{self.table.member.name} has {self.among + self.since:,} rows with counts but no date, the first on "
                f"line {self.first}. If a date stands for the rows below it, fill it in on each."
            )


class _Outline:
    """TabNet indents places with dots under the one that holds them, and has only notes below its total."""

    def __init__(self) -> None:
        self.above, self.ended = "", False

    def follow(self, names: Coded) -> tuple[Coded, NDArray[np.bool_]]:
        """The place that each row lies in, and whether the table has ended before it."""
        above, ended = [], []
        for name in (names[1][code] for code in names[0]):
            indented = name.startswith("..")
            self.above = self.above if indented else name
            above.append(self.above if indented else "")
            ended.append(self.ended and not indented and not name[:1].isdigit())
            self.ended |= words.key(name) == "total" and len(above) > 1
        return (np.arange(len(above)), above), np.array(ended, bool)


def _combinations(columns: list[Coded], size: int) -> tuple[Ints, list[tuple[str, ...]]]:
    """A number for each row's cells, and the cells that each number stands for."""
    group, count = np.zeros(size, np.int64), min(size, 1)
    for codes, texts in columns:
        if len(texts) > 1:
            group, found = pd.factorize(group * len(texts) + codes)
            count = len(found)
    example = np.zeros(count, np.int64)
    example[group] = np.arange(size)
    cells = ([texts[code] for code in codes[example].tolist()] for codes, texts in columns)
    return group, list(zip(*cells, strict=True)) or [()] * count


def _date_text(cells: tuple[str, ...]) -> str:
    """What dates a row, with the year and month put in where they have columns of their own; empty for a remark."""
    *larger, when = cells
    when = dates.without_time(when)
    if dates.is_remark(when):
        return ""
    if larger and re.fullmatch(r"[^\d]*\d{1,2}(\.0)?\s*", when):
        return "-".join(part.strip().removesuffix(".0") for part in (*larger, when))
    return when

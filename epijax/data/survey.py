"""The tables of some files after one pass over each, from which any of their places can be read."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import PurePath

import pandas as pd

from epijax._errors import EpijaxError
from epijax.data import ibge, kinds, layouts, rows, series, timing, words
from epijax.data.atlas import Atlas, Choice, Entry, wanted
from epijax.data.columns import PLACE_ROLES
from epijax.data.options import Options, option, shown
from epijax.data.places import Place
from epijax.data.populations import Populations
from epijax.data.scan import Scan
from epijax.data.tables import Table

_WITNESSES = 12  # The first places of a file, whose rows are kept to show how its counts behave.


class Survey:
    """`queries` are the places that will be asked for, or None for all of them. Others cost a second pass."""

    def __init__(self, tables: list[Table], queries: Collection[str] | None, options: Options) -> None:
        self.options, self.notes = options, list[str]()
        self.scans = [self._scan(table, queries) for table in tables]
        places: Counter[Place] = Counter()
        for scan in self.scans:
            places.update(scan.places)
        if not places:
            lacking = f"that {option('where')} leaves" if options.where else "with a date"
            raise EpijaxError(
                f"{tables[0].member.name} has a header but no rows {lacking}. Check the file, or "
                f"{option('date_column')}."
            )
        self.line_list = any(table.columns.line_list for table in tables)
        disjoint = all(table.columns.layout.parts_add_up or table.columns.line_list for table in tables)
        self.atlas = Atlas(places, disjoint=disjoint, private=not all(table.columns.has_counts for table in tables))
        self._looks = cache(self._look_elsewhere)
        self._days = cache(lambda scan: timing.all_days(scan, options))

    def _scan(self, table: Table, queries: Collection[str] | None) -> Scan:
        plain = table.columns.layout is layouts.PLAIN and not table.columns.line_list
        sought = list(queries or ()) if plain else []
        scan = Scan(table, self._first_guess(table, queries), sought)
        if not scan.sighted or any(map(Atlas(scan.places).find, sought)):
            return scan
        # What was asked for is in another column, which is taken for places only if nothing else is.
        header = table.columns.header
        at, *others = (at for at, met in scan.sighted.items() if len(met) == max(map(len, scan.sighted.values())))
        if others or (table.columns.place_roles and words.about(header[at]) != "place"):
            choices = " or ".join(option("place_column", shown(header[n])) for n in (at, *others))
            raise EpijaxError(
                f"{table.member.name} has {sought[0]!r} only in a column that is not known to hold its places. "
                f"If it does, give {choices}."
            )
        roles = {role: n for role, n in table.columns.roles.items() if role not in PLACE_ROLES} | {"place": at}
        table = dataclasses.replace(table, columns=dataclasses.replace(table.columns, roles=roles))
        self.notes.append(f"The places are taken from the column {shown(table.columns.header[at])!r}.")
        return Scan(table, self._first_guess(table, queries))

    def _first_guess(self, table: Table, queries: Collection[str] | None) -> Callable[[Place], bool]:
        """Which rows to keep before all places are known, so that one pass is nearly always enough."""
        columns = table.columns
        sums = self.options.add_up or columns.layout.parts_add_up or columns.line_list
        if queries is None or (sums and not queries):
            return lambda _: True
        spellings = {spelling for query in queries for spelling in wanted(query)}
        parts = sums or columns.layout is layouts.PLAIN or any(q.casefold().startswith("all of") for q in queries)
        certain = columns.counts and all(count.certain for count in columns.counts.values())
        witnesses = iter(range(0 if certain and queries else _WITNESSES))

        def answers(place: Place) -> bool:
            return not (spellings.isdisjoint(place.spellings) and spellings.isdisjoint(place.loose_spellings))

        holds = cache(answers)

        def keep(place: Place) -> bool:
            witness = next(witnesses, None) is not None
            return witness or not place.name or answers(place) or (parts and any(map(holds, place.parents)))

        return keep

    def choose(self, query: str | None) -> Choice:
        # The rows of a line list are all events, wherever they are from.
        add_up = self.options.add_up or (self.line_list and query is None)
        choice = self.atlas.choose(query, add_up, self._is_remainder)
        for table in (scan.table for scan in self.scans if choice.taken):
            if table.columns.place:
                return dataclasses.replace(choice, note="", taken=False, whole=choice.entries[0].place)
            stem = PurePath(table.member.name).name.partition(".")[0]
            if len(stem) > 3 and choice.unit and ibge.find(stem) not in (None, choice.unit):
                raise EpijaxError(
                    f"{table.member.name} has no column of places, and by its name it is not of {query}. "
                    "Check --place, or rename the file."
                )
        return choice

    def choice_of(self, entry: Entry) -> Choice:
        return self.atlas.choice_of(entry, self.options.add_up, self._is_remainder)

    def _is_remainder(self, entry: Entry, below: list[Entry]) -> bool:
        """Whether rows that name a state and no city count fewer than its cities, so that they are not its total."""
        if not entry.place.blank or any(scan.columns.layout is not layouts.PLAIN for scan in self.scans):
            return False
        try:
            values, found = series.joined(self.pieces(Choice((entry, *below), entry.place, None), []))
        except EpijaxError:
            return False
        own = values["place"] == 0
        counts = values.loc[values["date"].isin(values["date"][own]), [n for n, h in found.items() if not h.kept]]
        mine, theirs = counts[own].sum(), counts[~own.loc[counts.index]].sum()
        return bool(((mine < 0.8 * theirs) & counts[own].notna().any()).iloc[:1].any())

    def pieces(self, choice: Choice, notes: list[str]) -> list[rows.Piece]:
        found, parts = [], choice.parts
        for n, scan in enumerate(self.scans):
            if any(place in scan.places for place in parts):
                scan = self.scans[n] = scan.covering(parts)
                with _about(scan.table):
                    found.append(rows.piece(scan, choice, self.options, notes))
        return found

    @cached_property
    def _witnesses(self) -> list[pd.DataFrame]:
        found = []
        first = self.atlas.entries[:_WITNESSES] if len(self.atlas.entries) > 1 else []
        for entry in first:
            if all(place in scan.kept for scan in self.scans for place in entry.own if place in scan.places):
                with suppress(EpijaxError):
                    found.append(series.joined(self.pieces(Choice((entry,), entry.place, None), []))[0])
        return found

    def _look_elsewhere(self, measure: str) -> kinds.Look:
        tables = [
            values.assign(part=values["part"] * _WITNESSES + n)
            for n, values in enumerate(self._witnesses)
            if measure in values
        ]
        return kinds.look(pd.concat(tables, ignore_index=True), measure) if tables else kinds.Look(None, False)

    def frame(self, choice: Choice, until: pd.Timestamp | None, populations: Populations | None) -> pd.DataFrame:
        """The counts of a place, as `read` returns them."""
        options, notes = self.options, [*self.notes, choice.note]
        if any(not place.name and place not in choice.parts for place in self._unnamed):
            merged = "" if self.line_list else " If they lie under merged cells, fill in the names."
            notes.append(f"Rows that name no place were left out.{merged}")
        pieces = self.pieces(choice, notes)
        values, found = series.joined(pieces)
        counts = {name: heading for name, heading in found.items() if not heading.kept}
        if not self.line_list:
            listed_by_user = any(
                len(piece.scan.columns.where.get(at, ())) > 2
                for piece in pieces
                for at in piece.scan.columns.place_roles.values()
            )
            values, choice = series.without_totals(values, list(counts), choice, self.atlas, listed_by_user, notes)
        # Rows that stand under a measure's name are no places, and each has a kind of its own.
        alone = any(piece.scan.columns.days and words.spelt(choice.whole.name) for piece in pieces)
        elsewhere = (lambda _: kinds.Look(None, False)) if alone else self._looks
        decided = kinds.decide(values, counts, elsewhere, options, notes)
        frame = series.frame_of(pieces, values, found, decided, self._days, options, notes)
        if until is not None:
            if until < frame.index[0]:
                start = f"{frame.index[0]:%Y-%m-%d}"
                raise EpijaxError(f"The data start on {start}, after {option('until', str(until.date()))}.")
            frame = frame.loc[:until].copy()
        population = populations and populations.of(choice, values["place"].unique(), notes)
        population = population or series.population(values, choice, notes)
        notes[:0] = [series.summary(pieces, values, frame, decided, choice), *map(series.unused, pieces)]
        frame.attrs = {
            "place": choice.name,
            "population": population,
            "notes": list(dict.fromkeys(filter(None, notes))),
        }
        return frame

    @cached_property
    def _unnamed(self) -> list[Place]:
        return [place for place in self.atlas.rows if not place.name]


@contextmanager
def _about(table: Table) -> Iterator[None]:
    try:
        yield
    except EpijaxError as error:
        raise EpijaxError(f"In {table.member.name}: {error}") from None

"""The tables of some files after one pass over each, from which any of their places can be read."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property

import pandas as pd

from epijax._errors import EpijaxError
from epijax._language import joined, tr
from epijax.data import kinds, line_lists, rows, series, summary, sums, timing, unplaced, words
from epijax.data.atlas import Atlas, Choice, Entry, wanted
from epijax.data.history import History
from epijax.data.options import Options, listed, option, shown
from epijax.data.places import Place
from epijax.data.populations import Populations
from epijax.data.roles import with_places_in
from epijax.data.scan import Scan
from epijax.data.tables import Table

_WITNESSES = 12  # The first places of a file, whose rows are kept to show how its counts behave.


class Survey:
    """The pass holds on to the rows of `options.places`. Any other place costs a second one."""

    def __init__(self, tables: list[Table], options: Options) -> None:
        self.options, self.notes = options, list[str]()
        self.scans = [self._scan(table) for table in tables]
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
        self.atlas = Atlas(places, disjoint=disjoint, private=any(table.columns.personal for table in tables))
        self._looks = cache(self._look_elsewhere)
        self._days = cache(lambda scan: timing.all_days(scan, options))

    def _scan(self, table: Table) -> Scan:
        columns = table.columns
        sought = [] if columns.layout.distinctive or columns.spread else list(self.options.places or ())
        names = {name for query in sought for name in (*wanted(query), *wanted(query.partition("/")[0]))}
        scan = Scan(table, self._first_guess(table), names - {""})
        if not scan.sighted or any(map(Atlas(scan.places).find, sought)):
            return scan
        # What was asked for is in another column, which is taken for places only if nothing else is.
        at, *others = (at for at, met in scan.sighted.items() if len(met) == max(map(len, scan.sighted.values())))
        if others or (columns.place_roles and words.about(columns.header[at]) != "place"):
            choices = " or ".join(option("place_column", shown(columns.header[n])) for n in (at, *others))
            raise EpijaxError(
                f"{table.member.name} has {sought[0]!r} only in a column that is not known to hold its places. "
                f"If it does, give {choices}."
            )
        roles, lesser = with_places_in(table.header, columns.roles, at, columns.layout)
        table = dataclasses.replace(table, columns=dataclasses.replace(columns, roles=roles, lesser=lesser))
        self.notes.append(tr("The places are taken from the column {column}.", column=repr(shown(columns.header[at]))))
        return Scan(table, self._first_guess(table))

    def _first_guess(self, table: Table) -> Callable[[Place], bool]:
        """Which rows to keep before all places are known, so that one pass is nearly always enough."""
        columns, queries = table.columns, self.options.places
        added = (
            self.options.add_up
            or (self.options.repeats == "sum" and not queries)
            or columns.layout.parts_add_up
            or columns.line_list
        )
        if queries is None or (added and not queries):
            return lambda _: True
        spellings = {spelling for query in queries for spelling in wanted(query)}
        parts = added or not columns.layout.distinctive or any(q.casefold().startswith("all of") for q in queries)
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
        everything = query is None and (self.line_list or self.options.repeats == "sum")
        choice = self.atlas.choose(query, self.options.add_up or everything, self._is_remainder)
        for scan in self.scans if choice.taken else ():
            unplaced.check_table(scan.table, choice)
        return choice

    def choice_of(self, entry: Entry) -> Choice:
        return self.atlas.choice_of(entry, self.options.add_up, self._is_remainder)

    def _is_remainder(self, entry: Entry, below: list[Entry]) -> bool:
        """Whether rows that name a state and no city count fewer than its cities, so that they are not its total."""
        if not entry.place.blank or any(scan.columns.layout.distinctive for scan in self.scans):
            return False
        try:
            values, found = series.joined(self.pieces(Choice((entry, *below), entry.place, None), []))
        except EpijaxError:
            return False
        own = values["place"] == 0
        counts = values.loc[values["date"].isin(values["date"][own]), [n for n, h in found.items() if not h.kept]]
        mine, theirs = counts[own].sum(), counts[~own.loc[counts.index]].sum()
        return bool(((mine < 0.8 * theirs) & counts[own].notna().any()).iloc[:1].any())

    def pieces(self, choice: Choice, notes: list[str], options: Options | None = None) -> list[rows.Piece]:
        found, parts = [], choice.parts
        for n, scan in enumerate(self.scans):
            if any(place in scan.places for place in parts):
                scan = self.scans[n] = scan.covering(parts)
                with _about(scan.table):
                    piece = line_lists.piece if scan.columns.line_list else rows.piece
                    found.append(piece(scan, choice, options or self.options, notes))
        return found

    @cached_property
    def _witnesses(self) -> list[pd.DataFrame]:
        found, by_group = [], dataclasses.replace(self.options, repeats="sum")
        first = self.atlas.entries[:_WITNESSES] if len(self.atlas.entries) > 1 else []
        for entry in first:
            if all(place in scan.kept for scan in self.scans for place in entry.own if place in scan.places):
                with suppress(EpijaxError):
                    found.append(series.joined(self.pieces(Choice((entry,), entry.place, None), [], by_group))[0])
        return found

    def _look_elsewhere(self, measure: str) -> kinds.Look:
        tables = [
            values.assign(part=values["part"] * _WITNESSES + n)
            for n, values in enumerate(self._witnesses)
            if measure in values
        ]
        return kinds.look(pd.concat(tables, ignore_index=True), measure) if tables else kinds.Look(None, False)

    def hold(self, choices: Iterable[Choice]) -> None:
        """Fetch the rows of all these places in one further pass, if they need any."""
        parts = [place for choice in choices for place in choice.parts]
        self.scans = [scan.covering(parts) for scan in self.scans]

    def history(self, choice: Choice, until: pd.Timestamp | None, populations: Populations | None) -> History:
        """The counts of a place."""
        options, notes = self.options, [*self.notes, choice.note]
        notes += [self._unnamed_note(choice), *(self._filtered_note(scan, choice) for scan in self.scans)]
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
        history = series.history_of(pieces, values, found, decided, self._days, options, notes)
        frame = history.frame
        if until is not None:
            if until < frame.index[0]:
                start = f"{frame.index[0]:%Y-%m-%d}"
                raise EpijaxError(f"The data start on {start}, after {option('until', str(until.date()))}.")
            history = history.as_of(until)
            frame = history.frame
        population = populations and populations.of(choice, self.atlas, values["place"].unique(), notes)
        population = population or series.population(values, choice, notes)
        notes[:0] = [summary.line(pieces, values, frame, decided, choice), *map(summary.unused, pieces)]
        frame.attrs = {
            "place": choice.name,
            "population": population,
            "notes": list(dict.fromkeys(filter(None, notes))),
        }
        return history

    @cached_property
    def _unnamed(self) -> dict[Place, int]:
        return {place: rows for place, rows in self.atlas.rows.items() if not place.name}

    def _unnamed_note(self, choice: Choice) -> str:
        left_out = sum(rows for place, rows in self._unnamed.items() if place not in choice.parts)
        note = tr("Rows that name no place were left out.")
        if not left_out or self.line_list:
            return note if left_out else ""
        remedy = tr("If they lie under merged cells, fill in the names.")
        if left_out > 2 and all(self.atlas.rows[place] == 1 for place in choice.parts):
            raise EpijaxError(f"{choice.name} has one row, and {left_out:,} rows name no place. {remedy}")
        return joined(" ", [note, remedy])

    def _filtered_note(self, scan: Scan, choice: Choice) -> str:
        """Of the places that a sum lacks because `where` left them no rows."""
        columns = scan.columns
        groups = {
            at: labels
            for at, labels in columns.where.items()
            if words.about(columns.header[at]) not in ("place", "level")
        }
        summed = self.options.add_up or len(choice.entries) > 1
        if self.line_list or not summed or not groups.keys() - set(columns.place_roles.values()):
            return ""
        whole = choice.whole if self.options.places != () else Place()
        lost = [
            place for place in scan.filtered_out if place.within(whole) and not any(map(place.within, choice.parts))
        ]
        if lost and any(sums.says_all(label) for labels in groups.values() for label in labels):
            raise EpijaxError(
                f"{listed(lost, 8, '; ')} would be missing from the sum, having no such total. "
                f"Name the groups that all places have with {option('where')}, and add those."
            )
        note = tr(
            "No rows of {places} meet {option}, so the sum lacks them.",
            places=listed(lost, 8, "; "),
            option=option("where"),
        )
        return note if lost else ""


@contextmanager
def _about(table: Table) -> Iterator[None]:
    try:
        yield
    except EpijaxError as error:
        raise EpijaxError(f"In {table.member.name}: {error}") from None

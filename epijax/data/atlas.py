"""The places of a file, and which of them a user means. A place is found or refused, never guessed."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from epijax._errors import EpijaxError, nearest
from epijax._language import joined, tr
from epijax.data import ibge
from epijax.data.options import listed, option, shown, with_more
from epijax.data.places import Place, fold
from epijax.data.words import TOTALS, key

_ALSO_CAPITALS = ("saopaulo", "riodejaneiro")
_ALL_OF = "all of "
_OFFERED_CODE = re.compile(r" \((the state, )?code [^()]*\)$")  # Copied from a message, along with the name.
_FEWEST_NAMED = 5  # In a line list, a rarer label in a column such as `location` may be someone's address.


@dataclass(frozen=True, eq=False)
class Entry:
    """One place, with each way in which its rows spell it. A state that has only its cities' rows has none."""

    place: Place
    own: tuple[Place, ...] = ()


@dataclass(frozen=True)
class Choice:
    """The places whose rows are read, and the one that they make up."""

    entries: tuple[Entry, ...]
    whole: Place
    name: str | None
    unit: ibge.Unit | None = None  # The nation or state of Brazil that this is.
    note: str = ""
    spelling: str = ""  # Its name among the file's places.
    taken: bool = False  # The file names no place, and is taken to be the one that was asked for.

    @property
    def parts(self) -> dict[Place, int]:
        return {place: n for n, entry in enumerate(self.entries) for place in entry.own}


def wanted(query: str) -> set[str]:
    """The folded spellings that a query may come to, for keeping rows before all places are known."""
    bare = re.sub(f"^({_ALL_OF}|(state|country) of )", "", _OFFERED_CODE.sub("", query))
    return {fold(query), fold(bare), fold(query).lstrip("0"), *([query[:6]] if query.isdigit() else [])}


class Atlas:
    """`rows` counts the rows of each place. If they are `disjoint`, no row is the total of others."""

    def __init__(self, rows: Mapping[Place, int], *, disjoint: bool = False, private: bool = False) -> None:
        self.rows, self.disjoint, self.private = rows, disjoint, private
        self.entries = _distinct(rows)
        self._at: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
        self._below: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
        for entry in self.entries:
            self._at[entry.place.path].append(entry)
            for depth in range(len(entry.place.path)):
                self._below[entry.place.path[:depth]].append(entry)
        names = {place.state or place.name for place in rows}
        self.brazilian = sum(ibge.find(name) is not None for name in names) >= 0.8 * len(names)
        self._one_name = len(names) == 1
        self.wholes = self._wholes()
        self._index: dict[str, list[Entry]] = defaultdict(list)
        self._loose: dict[str, list[Entry]] = defaultdict(list)
        for entry in (*self.entries, *self.wholes):
            self._enter(entry)

    def _wholes(self) -> list[Entry]:
        """The states and countries that have no rows of their own."""
        above = {parent.path: parent for entry in self.entries for parent in entry.place.parents}
        wholes = [Entry(place) for path, place in above.items() if path not in self._at]
        # One state with many codes is so many of its parts.
        wholes += [
            Entry(Place(same[0].place.country, same[0].place.state, abroad=same[0].place.abroad))
            for path, same in self._at.items()
            if len(same) > 1 and len(path) == 2
        ]
        return wholes

    def _enter(self, entry: Entry) -> None:
        places = entry.own or (entry.place,)
        each = (place.spellings if self.brazilian or place.country else place.spelt(False) for place in places)
        spellings = set().union(*each) or {key(str(entry.place))}
        if len(entry.place.path) in (1, 2):
            level = "state of " if entry.place.state else "country of "
            spellings |= {key(start + entry.place.name) for start in (level, *([] if entry.own else [_ALL_OF]))}
        for spelling in spellings:
            self._index[spelling].append(entry)
        for spelling in set().union(*(place.loose_spellings for place in places)):
            self._loose[spelling].append(entry)

    def find(self, query: str) -> list[Entry]:
        """The places that answer to a name or a code."""
        for text in (query, _OFFERED_CODE.sub("", query)):
            folded = fold(text)
            if found := self._index.get(folded) or self._loose.get(folded.lstrip("0") if folded.isdigit() else folded):
                return found
        if re.fullmatch(r"\d{7}", query):  # IBGE's seventh digit is only a check.
            return [entry for entry in self._index.get(query[:6], ()) if entry.place.code]
        return []

    def spelling(self, entry: Entry) -> str:
        """What to type for this place and no other, as near to the file's own words as may be."""
        place = entry.place
        with_country = f"{place}/{place.country}" if len(place.path) > 1 and place.country else str(place)
        if entry.own:
            coded = [place.code, *(f"{place.name} {code}" for code in place.ids)]
            short = [place.unit.short] if place.unit and self.brazilian else []
            ways = [str(place), *short, with_country, *coded]
        else:
            ways = [place.name, with_country] if self.disjoint else []
            ways += [_ALL_OF + place.name, _ALL_OF + with_country]
        ways.append(f"{'state' if place.state else 'country'} of {place.name}")
        return next((way for way in ways if way and self.find(way) == [entry]), str(place))

    def name(self, entry: Entry) -> str:
        """The same for a heading, where a sum need not be called one unless it has a namesake."""
        return entry.place.name if self.find(entry.place.name) == [entry] and not entry.own else self.spelling(entry)

    def offer(self, entry: Entry) -> str:
        place, spelling = entry.place, shown(self.spelling(entry))
        if entry.own and place.state and (unit := self._unit(place)):
            return tr("{place} (the state, code {code})", place=spelling, code=str(unit.code))
        code = place.code or next(iter(place.ids), "")
        return (
            tr("{place} (code {code})", place=spelling, code=shown(code)) if code and code not in spelling else spelling
        )

    def may_be_named(self, entry: Entry) -> bool:
        place = entry.place
        official = place.is_city or place.code or not place.city
        return not self.private or bool(official) or self._size(entry) >= _FEWEST_NAMED

    def _size(self, entry: Entry) -> int:
        return sum(self.rows[own] for own in entry.own)

    def offers(self, entries: list[Entry], most: int = 12) -> str:
        named = list(itertools.islice(filter(self.may_be_named, entries), most))
        if not named:
            return tr("none with enough rows to be named")
        return with_more(joined("; ", map(self.offer, named)), len(entries) - len(named))

    def _unit(self, place: Place) -> ibge.Unit | None:
        """`place` as a unit of Brazil, unless its neighbours say otherwise: PA and Amazonas exist elsewhere too."""
        if place.unit is ibge.BRAZIL or (place.country and not place.city):
            return place.unit
        if self._one_name and not place.state and key(place.name) in _ALSO_CAPITALS:
            return None
        return place.unit if self.brazilian else None

    def choose(self, query: str | None, add_up: bool, is_remainder: Callable[[Entry, list[Entry]], bool]) -> Choice:
        """The one place that is meant, or the error that lists the candidates.

        `is_remainder` tells whether a state's rows that name no city are too small to be the state's total.
        """
        if query is None:
            if len(self.entries) == 1:
                return self.choice_of(self.entries[0], False, is_remainder)
            if add_up:
                return self._sum(Place(), None, True, is_remainder)
            raise EpijaxError(
                f"The file holds {len(self.entries):,} places: {self.offers(self.entries)}. "
                f"Choose one with {option('place')}."
            )
        if len(self.entries) == 1 and not self.entries[0].place.name:
            unit = ibge.find(query) if key(query) not in _ALSO_CAPITALS else None
            note = tr(
                "The file names no place, so all of it is taken to be {place}; nothing in it confirms that.",
                place=query,
            )
            name = unit.name if unit else query
            return Choice((self.entries[0],), Place(city=name), name, unit, note, taken=True)
        matches = self._without_doubles(query, self.find(query), add_up)
        if not matches and ibge.find(query) is ibge.BRAZIL and all(p.unit and p.state for p in self.rows):
            return replace(self._sum(Place(), query, add_up, is_remainder), spelling=query)
        if not matches:
            raise self._not_found(query)
        if len(matches) > 1:
            raise EpijaxError(
                f"{query!r} fits {len(matches):,} places: {self.offers(matches)}. Choose one with {option('place')}."
            )
        return self.choice_of(matches[0], add_up or query.casefold().startswith(_ALL_OF), is_remainder)

    def _without_doubles(self, query: str, matches: list[Entry], add_up: bool) -> list[Entry]:
        """Of a state and its namesakes, what can be meant."""
        wholes = [entry for entry in matches if not entry.own]
        if len(matches) < 2 or len(wholes) != 1:
            return matches
        own = [entry for entry in matches if entry.own]
        if add_up and not any(self._below.get(entry.place.path) for entry in own):
            return wholes
        # The whole is only its namesake; or the file calls it SP, and São Paulo is what it calls the city.
        alias = key(query) in _ALSO_CAPITALS and key(wholes[0].place.name) != key(query)
        return own if alias or self._below.get(wholes[0].place.path) == own else matches

    def choice_of(self, entry: Entry, add_up: bool, is_remainder: Callable[[Entry, list[Entry]], bool]) -> Choice:
        place = entry.place
        below = self._below.get(place.path, []) if place.name else []
        if not entry.own or (below and (self.disjoint or is_remainder(entry, below))):
            return replace(self._sum(place, str(place), add_up, is_remainder), spelling=self.name(entry))
        unit = self._unit(place)
        name = unit.name if unit else str(place) if place.name else None
        return Choice((entry,), place, name, unit, self._other_names(entry), self.name(entry))

    def _other_names(self, entry: Entry) -> str:
        place = entry.place
        twins = [
            other.place
            for other in (self._index.get(fold(place.ids[0]), []) if place.ids else [])
            if other.own and other is not entry and other.place.path[:-1] == place.path[:-1]
            if other.place.ids[:1] == place.ids[:1] and self.may_be_named(other)
        ]
        if not twins:
            return ""
        return tr(
            "The rows of {places} have the same code, and were left out. If that is the same place, give the column "
            "of codes as {option}.",
            places=listed(twins, 3, "; "),
            option=option("place_column"),
        )

    def _sum(
        self, whole: Place, asked: str | None, add_up: bool, is_remainder: Callable[[Entry, list[Entry]], bool]
    ) -> Choice:
        """A place that has no total of its own, as the sum of its parts."""
        parts = [*self._at.get(whole.path, ()), *self._below.get(whole.path, ())]
        if not self.disjoint:
            parts = self._without_overlap(parts, is_remainder)
        nation = {entry.place.unit for entry in parts} >= set(ibge.STATES) and self.brazilian
        if not (self.disjoint or nation or add_up):
            raise EpijaxError(
                f"The file has no total for {shown(asked)} itself, only for {len(parts):,} places in it: "
                f"{self.offers(parts)}. Choose one with {option('place')}, or sum them with {option('add_up', True)}."
            )
        unit = ibge.BRAZIL if nation else self._unit(whole) if self.disjoint else None
        return Choice(tuple(parts), whole, unit.name if unit else whole.name or asked, unit)

    def _without_overlap(self, parts: list[Entry], is_remainder: Callable[[Entry, list[Entry]], bool]) -> list[Entry]:
        """Never a state's rows on top of its cities'."""
        totals = [entry for entry in parts if key(entry.place.name) in (*TOTALS, "world")]
        if any(entry.place.unit in ibge.STATES for entry in parts):
            totals = totals or [entry for entry in parts if entry.place.unit is ibge.BRAZIL]
        # A total that is given for only some dates is left to be compared with the others.
        totals = [entry for entry in totals if self._size(entry) >= 0.9 * max(map(self._size, parts))]
        covering = {
            path
            for entry in parts
            if (path := entry.place.path) and path in self._below and not is_remainder(entry, self._below[path])
        }
        uncovered = [entry for entry in parts if not any(parent.path in covering for parent in entry.place.parents)]
        return totals[:1] or uncovered

    def each(self, add_up: bool) -> list[Entry]:
        """Every place that has rows; with `add_up`, every state or country that the lowest of them lie in."""
        entries = [entry for entry in self.entries if entry.place.name and self.may_be_named(entry)]
        if not add_up:
            return entries
        by_path = {entry.place.path: entry for entry in (*self.entries, *self.wholes)}
        lowest = (entry for entry in entries if entry.place.path not in self._below)
        return list(dict.fromkeys(by_path[e.place.parents[-1].path] if e.place.parents else e for e in lowest))

    def _not_found(self, query: str) -> EpijaxError:
        names = {}
        for entry in filter(self.may_be_named, (*self.wholes, *self.entries)):
            unit = self._unit(entry.place)
            names[key(unit.name if unit else entry.place.name)] = entry
        guess = nearest(key(query), names) or next((name for name in names if key(query) in name), None)
        hint = f" Did you mean {shown(self.spelling(names[guess]))!r}?" if guess and not query.isdigit() else ""
        if not guess and max(key(query), default="") > "\xff":
            hint = f" If its names look garbled, give {option('encoding')}."
        return EpijaxError(
            f"The file has no place {query!r}.{hint} It holds: {self.offers(self.entries)}. "
            f"Choose one with {option('place')}."
        )


def _distinct(places: Iterable[Place]) -> list[Entry]:
    """Group the spellings of each place: by IBGE's code where there is one, otherwise by name and any other code."""

    def identity(place: Place) -> object:
        return place.code[:6] or (place.ids and (place.path, fold(place.ids[0]).lstrip("0")))

    places = list(places)
    coded: dict[tuple[str, ...], set[object]] = defaultdict(set)
    for place in filter(identity, places):
        coded[place.path].add(identity(place))
    groups: dict[object, list[Place]] = defaultdict(list)
    for place in places:
        namesakes = coded.get(place.path, set())
        groups[identity(place) or (next(iter(namesakes)) if len(namesakes) == 1 else place.path)].append(place)
    return [Entry(group[0], tuple(group)) for group in groups.values()]

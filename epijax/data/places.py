"""The places in a file, and which of them a user means."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from epijax._errors import EpijaxError, nearest
from epijax.data import ibge, numbers
from epijax.data.layouts import TOTALS, Layout, key
from epijax.data.options import Options, listed, option

_ALSO_CAPITALS = ("saopaulo", "riodejaneiro")
_SAME = {"koreasouth": "southkorea", "us": "unitedstates", "usa": "unitedstates", "brasil": "brazil"}


def _fold(name: str) -> str:
    return _SAME.get(key(name), key(name))


@dataclass(frozen=True)
class Place:
    """A country, a state of one, or a city of that. A name from a column such as `location` stands lowest."""

    country: str = ""
    state: str = ""
    city: str = ""
    code: str = ""
    is_city: bool = False  # The name came from a column of cities, so "São Paulo" is not the state.

    @cached_property
    def path(self) -> tuple[str, ...]:
        """Folded names from the country down, without the empty levels at the end."""
        state = ibge.find(self.state) if self.may_be_brazilian else None
        path = [_fold(self.country), key(state.short if state else self.state), _fold(self.city) or self.code[:6]]
        while path and not path[-1]:
            path.pop()
        return tuple(path)

    @property
    def may_be_brazilian(self) -> bool:
        return _fold(self.country) in ("", "brazil")

    @property
    def name(self) -> str:
        return self.city or self.code or self.state or self.country

    @cached_property
    def unit(self) -> ibge.Unit | None:
        """The nation or state that this would be in Brazil."""
        below_state = self.is_city or self.code or (self.city and self.state)
        return ibge.find(self.name) if self.may_be_brazilian and not below_state else None

    @cached_property
    def spellings(self) -> set[str]:
        names = {_fold(self.name), self.code[:6]}
        if self.unit:
            names |= {key(part) for part in self.unit[:3]}
        above = {key(self.country), key(self.state)}
        if not self.city:
            above = {key(self.country)}
        elif state := ibge.find(self.state):
            above |= {key(state.short), key(state.name)}
        return (names | {key(self.name) + name for name in above}) - {""}

    def answers(self, query: str) -> bool:
        return _wanted(query) in self.spellings

    def within(self, other: "Place") -> bool:
        mine, theirs = self.path, other.path
        return len(mine) > len(theirs) and mine[: len(theirs)] == theirs

    def __str__(self) -> str:
        """A spelling that picks this place."""
        if self.city and self.state:
            return f"{self.city}/{self.state}"
        return self.name or "(no name)"


@lru_cache(maxsize=16)
def _wanted(query: str) -> str:
    folded = _fold(query)
    return folded[:6] if re.fullmatch(r"\d{7}", folded) else folded  # The seventh digit is only a check.


def describe(cells: dict[str, str], layout: Layout) -> Place:
    """The place of a row, from its cells by role."""
    text = {role: " ".join(cell.split()) for role, cell in cells.items()}
    text = {role: cell for role, cell in text.items() if key(cell) not in ("", "nan") and cell != "NA"}
    total = next((cell for cell in text.values() if key(cell) in TOTALS), "")
    text = {role: cell for role, cell in text.items() if key(cell) not in TOTALS}
    country, state = text.get("country", layout.country), text.get("state", layout.state)
    city = text.get("city") or text.get("place", "")
    match = re.fullmatch(r"(.+?) ?/ ?([A-Za-z]{2})", city)
    if match and ibge.find(match[2]) and key(state) in ("", key(match[2])):
        city, state = match[1], match[2]
    code = str(numbers.population([text.get("code", "")]) or "")
    if not state and len(code) in (2, 6, 7) and (unit := ibge.find(code[:2])):
        state = unit.short
    if ibge.find(state) is ibge.BRAZIL:
        country, state = "Brazil", ""
    code = code if len(code) in (6, 7) else ""
    if code.endswith("0000") and not city:
        city = "Municipality not stated"
    return Place(country, state, city, code, "city" in text) if country or state or city or code else Place(city=total)


@dataclass(frozen=True)
class Choice:
    """The places whose rows are read, each with a number that is shared by the spellings of one place."""

    parts: dict[Place, int]
    name: str | None
    unit: ibge.Unit | None  # The nation or state of Brazil that this is.
    note: str = ""


def _distinct(places: Iterable[Place]) -> list[list[Place]]:
    """Group the spellings of each place: by code where there is one, otherwise by name."""
    places = list(places)
    codes = {place.path: place.code[:6] for place in places if place.code}
    groups: dict[object, list[Place]] = {}
    for place in places:
        groups.setdefault(place.code[:6] or codes.get(place.path, place.path), []).append(place)
    return list(groups.values())


def _offer(groups: Iterable[list[Place]]) -> str:
    def spell(place: Place) -> str:
        if place.unit and place.state:
            return f"{place.unit.short} (the state, code {place.unit.code})"
        if place.country and place.state and not (place.city or place.code):
            return f"{place.state}/{place.country}"
        return f"{place} (code {place.code})" if place.code else str(place)

    return listed((spell(group[0]) for group in groups), 12, "; ")


def _brazilian(places: Collection[Place], place: Place) -> ibge.Unit | None:
    """`place` as a unit of Brazil, unless its neighbours say otherwise: PA and Amazonas exist elsewhere too."""
    if place.unit is ibge.BRAZIL or (place.country and not place.city):
        return place.unit
    names = {other.state or other.name for other in places}
    if len(names) == 1 and not place.state and key(place.name) in _ALSO_CAPITALS:
        return None
    return place.unit if sum(ibge.find(name) is not None for name in names) >= 0.8 * len(names) else None


def choose(places: Collection[Place], parts_add_up: bool, options: Options) -> Choice:
    """The one place that the options mean, or the error that lists the candidates."""
    groups, query = _distinct(places), options.place
    if len(groups) == 1 and not groups[0][0].name:
        note = f"The file names no place, so all of it is taken to be {query}." if query else ""
        unit = ibge.find(query) if query and key(query) not in _ALSO_CAPITALS else None
        return Choice({groups[0][0]: 0}, unit.name if unit else query, unit, note)
    if query is None:
        if len(groups) > 1 and options.add_up:
            return _sum(Place(), places, groups, False, options)
        matches = groups
    else:
        matches = [group for group in groups if any(place.answers(query) for place in group)]
        if parts_add_up or not matches:
            parents = {Place(place.country, state) for place in places for state in ("", place.state)}
            wholes = _distinct(p for p in sorted(parents, key=str) if p.answers(query) and p not in places)
            if not wholes and ibge.find(query) is ibge.BRAZIL and all(p.unit and p.state for p in places):
                wholes = [[Place()]]
            matches += [group for group in wholes if all(group[0].path != match[0].path for match in matches)]
        if not matches:
            raise _not_found(query, groups)
    if len(matches) > 1:
        cause = f"{query!r} fits" if query else "The file holds"
        raise EpijaxError(f"{cause} {len(matches):,} places: {_offer(matches)}. Choose one with {option('place')}.")
    place = matches[0][0]
    if place not in places or (parts_add_up and any(other.within(place) for other in places)):
        return _sum(place, places, groups, parts_add_up, options)
    unit = _brazilian(places, place)
    return Choice(dict.fromkeys(matches[0], 0), unit.name if unit else str(place), unit)


def _sum(
    whole: Place, places: Collection[Place], groups: list[list[Place]], disjoint: bool, options: Options
) -> Choice:
    """A place that has no rows of its own, as the sum of its parts."""
    parts = [group for group in groups if group[0].within(whole) or group[0].path == whole.path]
    if not disjoint:  # Never a state's rows on top of its cities'.
        paths = {group[0].path for group in parts}
        totals = [group for group in parts if key(group[0].name) in (*TOTALS, "world")][:1]
        if any(group[0].unit in ibge.STATES for group in parts):
            totals = totals or [group for group in parts if group[0].unit is ibge.BRAZIL]
        parts = totals or [g for g in parts if not any(g[0].path[:n] in paths for n in range(len(g[0].path)))]
    nation = {group[0].unit for group in parts} >= set(ibge.STATES)
    if not (disjoint or nation or options.add_up):
        raise EpijaxError(
            f"The file has no rows for {options.place} itself, only for {len(parts):,} places in it: {_offer(parts)}. "
            f"Choose one with {option('place')}, or sum them with {option('add_up', True)}."
        )
    unit = ibge.BRAZIL if nation else _brazilian(places, whole) if disjoint else None
    name = unit.name if unit else whole.name or options.place
    note = f"The counts are the sum of {len(parts):,} places: {listed(group[0] for group in parts)}."
    return Choice({place: n for n, group in enumerate(parts) for place in group}, name, unit, note)


def _not_found(query: str, groups: list[list[Place]]) -> EpijaxError:
    names = {}
    for place in (group[0] for group in groups):
        names[key(place.country)] = place.country
        names[key(place.unit.name if place.unit else place.name)] = str(place)
    guess = nearest(key(query), names) or next((name for name in names if key(query) in name), None)
    hint = f" Did you mean {listed([names[guess]])!r}?" if guess else ""
    if not guess and max(key(query), default="") > "\xff":
        hint = f" If its names look garbled, give {option('encoding')}."
    return EpijaxError(
        f"The file has no place {query!r}.{hint} It holds: {_offer(groups)}. Choose one with {option('place')}."
    )

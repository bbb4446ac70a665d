"""Populations from a table of their own, matched to the places of the counts."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax._language import tr
from epijax.data import containers, layouts, numbers, words
from epijax.data.atlas import Atlas, Choice, Entry
from epijax.data.chunks import chunks
from epijax.data.columns import Columns
from epijax.data.header import Header
from epijax.data.options import Options, listed
from epijax.data.places import Place, describe, fold
from epijax.data.roles import NAME_ROLES, place_roles
from epijax.data.tables import find_table

PopulationSource: TypeAlias = PathLike | pd.DataFrame | Mapping[str, float]


class Populations:
    def __init__(self, source: PopulationSource) -> None:
        members = containers.members(_as_table(source), Options())
        if len(members) != 1:
            raise EpijaxError(f"{source} holds {len(members)} tables. Save the populations alone.")
        table = find_table(members[0], Options(), _identify)
        self.name, columns = table.member.name, table.columns
        self._figures: dict[Place, list[tuple[str, int]]] = defaultdict(list)
        for chunk in chunks(table, columns.roles.values()):
            texts = ([labels[code] for code in codes] for codes, labels in map(chunk.coded, columns.roles.values()))
            for cells in zip(*texts, strict=True):
                row = dict(zip(columns.roles, cells, strict=True))
                if figure := numbers.population([row["population"]]):
                    place = describe({role: row[role] for role in columns.place_roles}, columns.layout, columns.abroad)
                    self._figures[place].append((row.get("year", ""), figure))
        self._atlas = Atlas(Counter(self._figures.keys()))

    def of(self, choice: Choice, atlas: Atlas, added: Iterable[int], notes: list[str]) -> int | None:
        """The population of the entries that were `added`, or else of their whole; None if it is in doubt."""
        places = [choice.entries[n].place for n in added]
        figures = [self._of(place, atlas) for place in places]
        if population := sum(filter(None, figures)) if all(figures) else self._of(choice.whole, atlas):
            return population
        lacking = [place if place.name else choice.whole for place, n in zip(places, figures, strict=True) if not n]
        notes.append(
            tr(
                "{file} has no population for {places}, or several, or one that could be a "
                "namesake's. Give it one row for each place, with its code or its state.",
                file=self.name,
                places=listed(lacking, 8, "; "),
            )
        )
        return None

    def _of(self, place: Place, atlas: Atlas) -> int | None:
        """The one figure for a place."""
        rows = [dated for entry in self._entries(place, atlas) for own in entry.own for dated in self._figures[own]]
        figures = {figure for year, figure in rows if year == max(rows)[0]}
        return figures.pop() if len(figures) == 1 else None

    def names_of(self, place: Place, atlas: Atlas) -> list[str]:
        """The names and codes that this table has for a place."""
        return [name for entry in self._entries(place, atlas)[:1] for name in entry.place.labels]

    def _entries(self, place: Place, atlas: Atlas) -> list[Entry]:
        """Those of a place, which must fit none of its namesakes in the `atlas` of the counts."""
        names = [place.code, *place.ids, str(place), place.name, *(place.unit[:2] if place.unit else ())]
        for name in filter(None, names if place.name else ()):
            if fitting := [entry for entry in self._atlas.find(name) if entry.own and _may_be(entry.place, place)]:
                row = fitting[0].place
                namesakes = [entry for entry in atlas.find(row.name) if _may_be(row, entry.place)]
                return fitting if len(namesakes) < 2 else []
        return []


def _may_be(one: Place, other: Place) -> bool:
    """Whether two places that share a name or a code agree in all else that both files say."""
    if one.code and other.code:
        return one.code[:6] == other.code[:6]
    codes = [{fold(code).lstrip("0") for code in place.ids if code.isdigit()} for place in (one, other)]
    if all(codes):
        return bool(codes[0] & codes[1])
    cities = [place for place in (one, other) if place.is_city or place.code or (place.city and place.state)]
    if cities and any(not (place.city or place.code) for place in (one, other)):
        return False  # A city and the state of its name.
    return len(cities) < 2 or not (one.state and other.state) or one.path[1] == other.path[1]


def _as_table(source: object) -> Path | pd.DataFrame:
    if isinstance(source, Mapping | pd.Series):
        return pd.DataFrame(list(source.items()), columns=["place", "population"])
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser()
    raise EpijaxError(f"populations must be a file, a frame or a dict of places, not {str(source)[:60]!r}.")


def _identify(header: Header, name: str, options: Options) -> Columns:
    roles, _ = place_roles(header, layouts.PLAIN, options)
    texts = header.texts
    spare = [at for at in texts if at not in roles.values()]
    for at, heading in enumerate(header.names):
        if at not in roles.values() and words.has_role(heading, "year"):
            roles.setdefault("year", at)
        elif at not in roles.values() and heading in ("code", "id", "codigo"):
            roles.setdefault("id" if spare or roles.keys() & NAME_ROLES else "place", at)
    named = [at for at in spare if header.names[at] in ("name", "nome", "nombre", "nom")]
    if not roles.keys() & NAME_ROLES and spare:
        roles["place"] = (named or spare)[0]
    elif named:
        roles["short" if roles.keys() & {"city", "place"} else "place"] = named[0]
    if "population" not in roles or not roles.keys() & NAME_ROLES:
        raise EpijaxError(f"{name} needs a column headed population, and one of names or codes. {header.listed}")
    return Columns(header.cells, layouts.PLAIN, roles, frozenset(texts))

"""The place of a row, from its names and codes."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from epijax.data import ibge, numbers
from epijax.data.layouts import TABNET, Layout
from epijax.data.words import TOTALS, key

_SAME = {
    "koreasouth": "southkorea",
    "us": "unitedstates",
    "usa": "unitedstates",
    "brasil": "brazil",
    "deutschland": "germany",
    "italia": "italy",
    "ita": "italy",
}


@lru_cache(maxsize=65536)
def fold(name: str) -> str:
    """A name or a code as it is compared."""
    folded = key(_whole(name))
    return _SAME.get(folded, folded)


def _whole(text: str) -> str:
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


@dataclass(frozen=True)
class Place:
    """A country, a state of one, or a city of that. A name from a column such as `location` stands lowest."""

    country: str = ""
    state: str = ""
    city: str = ""
    code: str = ""  # IBGE's, for a city.
    is_city: bool = False  # The name came from a column of cities, so "São Paulo" is not the state.
    abroad: bool = False
    ids: tuple[str, ...] = ()  # Other codes and abbreviations.
    ids_above: tuple[str, str] = ("", "")  # Those of its country and its state.
    written: str = field(default="", compare=False)  # Where one cell held the city and its state.
    blank: bool = field(default=False, compare=False)  # Its row leaves a column of lesser places empty.

    @cached_property
    def path(self) -> tuple[str, ...]:
        """Folded names from the country down, without the empty levels at the end."""
        state = ibge.find(self.state) if self.may_be_brazilian else None
        path = [fold(self.country), key(state.short if state else self.state), fold(self.city) or self.code[:6]]
        while path and not path[-1]:
            path.pop()
        return tuple(path)

    @property
    def may_be_brazilian(self) -> bool:
        return fold(self.country) == "brazil" or not (self.country or self.abroad)

    @property
    def name(self) -> str:
        return self.city or self.code or self.state or self.country

    @property
    def labels(self) -> list[str]:
        """Its name and its codes, as its rows have them."""
        return [label for label in (self.name, self.code, *self.ids) if label]

    @cached_property
    def unit(self) -> ibge.Unit | None:
        """The nation or state that this would be in Brazil."""
        below_state = self.is_city or self.code or (self.city and self.state)
        return ibge.find(self.name) if self.may_be_brazilian and not below_state else None

    @cached_property
    def parents(self) -> list["Place"]:
        """Its country and its state, if it lies below them."""
        country_id, state_id = self.ids_above
        above = []
        if self.country and len(self.path) > 1:
            above.append(Place(self.country, abroad=self.abroad, ids=(country_id,) if country_id else ()))
        if self.state and len(self.path) > 2:
            ids = (state_id,) if state_id else ()
            above.append(Place(self.country, self.state, abroad=self.abroad, ids=ids, ids_above=(country_id, "")))
        return above

    @cached_property
    def spellings(self) -> set[str]:
        """All that a user might type for it, folded."""
        return self.spelt(brazilian=True)

    def spelt(self, brazilian: bool) -> set[str]:
        """The same, with IBGE's names and codes only if the file is `brazilian`."""
        names = {fold(self.name), self.code, self.code[:6], *map(fold, self.ids)}
        if self.unit and brazilian:
            names |= {key(part) for part in self.unit[:3]}
        states = {key(self.state), key(self.ids_above[1])} if self.city else set()
        if states and brazilian and self.may_be_brazilian and (state := ibge.find(self.state)):
            states |= {key(state.short), key(state.name)}
        countries = {"", key(self.country), fold(self.country)} if len(self.path) > 1 else {""}
        endings = {state + country for state in states - {""} or {""} for country in countries}
        return (names | {key(self.name) + ending for ending in (*endings, *map(fold, self.ids), "")}) - {""}

    @cached_property
    def loose_spellings(self) -> set[str]:
        """Those that count only if no place has them in earnest: a code without its zeros, or a name cut short."""
        codes = {fold(code).lstrip("0") for code in (self.name, *self.ids) if code.isdigit()}
        return codes | {fold(self.name.partition(",")[0]), key(self.name) + key(self.country)}

    def within(self, other: "Place") -> bool:
        mine, theirs = self.path, other.path
        return len(mine) > len(theirs) and mine[: len(theirs)] == theirs

    def __str__(self) -> str:
        if self.city and self.state:
            return self.written or f"{self.city}/{self.state}"
        return self.name or "(no name)"


def has_na_as_code(cells: list[str]) -> bool:
    """Whether a column's codes are such that NA is Namibia, Naples or Navarre, and not R's empty cell."""
    short = [cell for cell in cells if re.fullmatch("[A-Z]{1,2}", cell)]
    return len(short) > len(cells) / 2 and not all(map(ibge.find, short))


def describe(cells: dict[str, str], layout: Layout, abroad: bool, coded: Collection[str] = ()) -> Place:
    """The place of a row, from its cells by role. In the roles that are `coded`, NA is a code like the others."""
    text = {role: _whole(" ".join(layout.cells.get(cell, cell).split())) for role, cell in cells.items()}
    if layout is TABNET:
        text = _tabnet(text)
    blank = any(not text[role] for role in text.keys() & {"state", "city", "place"})
    text = {
        role: cell for role, cell in text.items() if key(cell) not in ("", "nan") and (cell != "NA" or role in coded)
    }
    total = next((cell for cell in text.values() if key(cell) in TOTALS), "")
    text = {role: cell for role, cell in text.items() if key(cell) not in TOTALS}
    country, state = text.get("country", layout.country), text.get("state", layout.state)
    city, written = text.get("city") or text.get("place", ""), ""
    if layout.state_names and state.isdigit():
        text["state_id"], state = state, layout.state_names.get(str(int(state)), state)
    # A district's code starts with its state's.
    if layout.state_names and not state and re.fullmatch(r"\d{4,5}", city):
        text["state_id"], state = city.zfill(5)[:2], layout.state_names.get(str(int(city) // 1000), "")
    if layout.name_and_state and ", " in city:
        written, (city, state) = city, city.rsplit(", ", 1)
    match = re.fullmatch(r"(.+?) ?/ ?([A-Za-z]{2})", city)
    if match and ibge.find(match[2]) and key(state) in ("", key(match[2])):
        city, state = match[1], match[2]
    code = str(numbers.population([text.get("code", "")]) or "")
    if not state and len(code) in (2, 6, 7) and (unit := ibge.find(code[:2])):
        state = unit.short
    if state.isdigit() and country == "Brazil" and (unit := ibge.find(state)):
        state = unit.short
    if not abroad and ibge.find(state) is ibge.BRAZIL:
        country, state = "Brazil", ""
    code = code if len(code) in (6, 7) else ""
    if code.endswith("0000") and not city:
        city = "Municipality not stated"
    if not (country or state or city or code):
        return Place(city=total or text.get("id", ""), abroad=abroad)
    lowest = "city_id" if city or code else "state_id" if state else "country_id"
    ids = tuple(text[role] for role in (lowest, "id", "short") if role in text)
    above = (text.get("country_id", ""), text.get("state_id", ""))
    return Place(country, state, city, code, "city" in text, abroad, ids, above, written, blank and not total)


def _tabnet(text: dict[str, str]) -> dict[str, str]:
    """TabNet writes `310620 BELO HORIZONTE`, and indents a place with dots under the one `above` that holds it."""
    if "place" not in text:
        return text
    (code, name), (above_code, above) = (_coded(text.get(role, "")) for role in ("place", "above"))
    if ibge.find(name) in ibge.STATES and len(code) in (0, 2) and (not above or key(above).startswith("regiao")):
        return {"country": "Brazil", "state": name, "id": code}
    if len(code) in (6, 7) and ibge.find(code[:2]):
        return {"city": name, "code": code} | ({"state": above, "state_id": above_code} if above else {})
    return {"state": above, "state_id": above_code, "place": name, "id": code} if above else {"state": name, "id": code}


def _coded(cell: str) -> tuple[str, str]:
    code, _, name = cell.lstrip(". ").partition(" ")
    return (code, name) if code.isdigit() and name else ("", cell.lstrip(". "))

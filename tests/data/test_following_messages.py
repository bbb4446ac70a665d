"""Whoever follows the reader's suggestions ends at the right counts or at a refusal, never at other counts.

Each table is made from events by town, age, sex and day, so the right counts for any options are a sum of those.
"""

import ast
import itertools
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import read

# Two towns share a name, and a third has that of a state.
TOWNS = [("Alder", "Northland"), ("Birch", "Northland"), ("Alder", "Southland"), ("Northland", "Southland")]
DAYS = pd.date_range("2021-03-10", periods=12)
GROUPS = {
    "age": [
        ("age_group", ["0-19", "20-64", "65+"], "All ages"),
        ("Altersgruppe", ["00-14", "15-59", "60+"], "00+"),
        ("cl_age90", ["9", "19", "29"], "0"),
        ("band", ["young", "middle", "old"], "Population"),
    ],
    "sex": [
        ("sex", ["F", "M"], "Total"),
        ("sexe", ["1", "2"], "0"),
        ("g", ["women", "men"], ""),
        ("k", ["7", "8"], "9"),
    ],
}
SOURCES = [("source", ["lab", "clinic"]), ("feed", ["north desk", "hq"]), ("src_id", ["1", "2"])]


class Made:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.groups = {name: self.pick(*ways) for name, ways in GROUPS.items() if rng.random() < 0.5}
        self.totalled = {name: rng.random() < 0.6 for name in self.groups}
        self.source = self.pick(*SOURCES) if rng.random() < 0.35 else None
        self.scales, self.state_rows, self.coded = rng.random(3) < (0.2, 0.3, 0.5)
        self.nation = self.pick(None, None, "Total", "Freedonia")
        self.kind = self.pick("new", "total")
        self.events = rng.poisson(rng.uniform(5, 60, (2, len(TOWNS), 3, 2, 1)), (2, len(TOWNS), 3, 2, len(DAYS)))
        self.places = {f"{town}/{state}": [n] for n, (town, state) in enumerate(TOWNS)}
        self.places |= {"Northland": [0, 1], "Southland": [2, 3], None: [0, 1, 2, 3]}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def labels(self, name):
        """Each label of a grouping, and the groups that it covers."""
        if name not in self.groups:
            return {None: slice(None)}
        _, parts, total = self.groups[name]
        return {label: [n] for n, label in enumerate(parts)} | ({total: slice(None)} if self.totalled[name] else {})

    def counts(self, source, towns, ages, sexes):
        return self.events[source][towns][:, ages][:, :, sexes].sum(axis=(0, 1, 2))

    def table(self):
        units = [(town, state, 1000 + n, [n]) for n, (town, state) in enumerate(TOWNS)]
        units += [("", name, 10 + n, self.places[name]) for n, name in enumerate(["Northland", "Southland"])] * int(
            self.state_rows
        )
        units += [("", self.nation, 1, self.places[None])] * bool(self.nation)
        rows = []
        for (town, state, code, towns), age, sex, source in itertools.product(
            units, self.labels("age").items(), self.labels("sex").items(), range(1 + bool(self.source))
        ):
            new = self.counts(source, towns, age[1], sex[1])
            for day, value in zip(DAYS, new if self.kind == "new" else new.cumsum(), strict=True):
                row = {"date": f"{day:%Y-%m-%d}", "county": town, "state": state} | (
                    {"fips": code} if self.coded else {}
                )
                row |= {
                    self.groups[name][0]: label
                    for name, (label, _) in (("age", age), ("sex", sex))
                    if name in self.groups
                }
                row |= {self.source[0]: self.source[1][source]} if self.source else {}
                for scale, number in [("count", value), ("rate per 100k", value // 7)][: 1 + self.scales]:
                    rows.append(row | ({"scale": scale} if self.scales else {}) | {f"{self.kind} cases": number})
        frame = pd.DataFrame(rows)
        return frame.sample(frac=1, random_state=0) if self.rng.random() < 0.5 else frame

    def towns_meant(self, options):
        """The towns that a spelling stands for, by what it says; None if it could be several things."""
        query = options.get("place")
        query = query and re.sub(r" \(.*\)$|^(all|state) of ", "", query)
        if query in (None, self.nation):
            return self.places[None]
        codes = {str(1000 + n): [n] for n in range(4)} | {"10": [0, 1], "11": [2, 3]}
        if query == "Northland" and options["place"] == query:
            return self.places[query] if options.get("add_up") else None
        return self.places.get(query) or codes.get(query.split()[-1]) or {"Birch": [1]}.get(query)

    def right(self, options):
        """The totals that the options ask for, or None if they ask for nothing that can be counted."""
        where, towns = options.get("where", {}), self.towns_meant(options)
        if towns is None or (self.scales and where.get("scale") != "count"):
            return None
        if self.source and self.source[0] not in where:
            return None
        source = self.source[1].index(where[self.source[0]]) if self.source else 0
        ages, sexes = (
            self.labels(name)[where[self.groups[name][0]]]
            if name in self.groups and self.groups[name][0] in where
            else slice(None)
            for name in ("age", "sex")
        )
        return self.counts(source, towns, ages, sexes).cumsum().tolist()


def suggestions(message):
    """Each option that a message spells out, each value that it lists, and each place that it offers."""
    found = []
    for flag, keyword, value in re.findall(r"(--[a-z-]+(?: '[^']*'| [^\s(]+)?) \((\w+)=([^)]+)\)", message):
        found.append((keyword, ast.literal_eval(value)))
        assert shlex.split(flag)[0] == "--" + keyword.replace("_", "-")
    if held := re.search(r"differ in '(.+?)', which holds: (.+?)\. ", message):
        found += [("where", {held[1]: label.replace("(empty)", "")}) for label in held[2].split("; ")]
    if offered := re.search(r"(?:places(?: in it)?|It holds): (.+?)\. Choose one", message):
        found += [("place", spelling) for spelling in offered[1].split("; ")]
    return found


def follow(made, path, options, seen):
    """Read with `options`, then with each suggestion added. Returns how many readings came to counts."""
    if repr(options) in seen or len(seen) > 40:
        return 0
    seen.add(repr(options))
    try:
        frame = read(path, **options)
    except EpijaxError as error:
        if options.get("place") not in (None, "Atlantis"):
            assert "has no place" not in str(error), (options, str(error))
        steps = suggestions(str(error))
        return sum(
            follow(made, path, options | {name: options.get(name, {}) | value if name == "where" else value}, seen)
            for name, value in (steps[n] for n in made.rng.permutation(len(steps)))
            if name != "place_column"  # Whether a column holds places is for the user to know.
        )
    assert frame["cases"].tolist() == made.right(options), (options, frame.attrs["notes"])
    return 1


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 24))])
def test_following_any_suggestion_gives_the_right_counts_or_a_refusal(tmp_path, seed):
    made = Made(seed)
    made.table().to_csv(path := tmp_path / "table.csv", index=False)
    starts = [{}, {"add_up": True}, *({"place": name} for name in ("Northland", "Southland", "Alder", "Atlantis"))]
    starts += [{"place": "Northland", "add_up": True}, {"place": "Birch", "repeats": "last"}]
    reached = [follow(made, path, starts[n], set()) for n in made.rng.choice(len(starts), 2, replace=False)]
    # Refusing everything would be safe, and useless.
    assert sum(reached) + follow(made, path, {"place": "Birch"}, set()) > 0

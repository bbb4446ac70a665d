"""What one row is: the columns whose labels tell a place's rows of one date apart, and what those labels are."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epijax._errors import EpijaxError
from epijax.data import dates, numbers, sums, words
from epijax.data.columns import Columns
from epijax.data.header import shape
from epijax.data.options import Options, option, shown, where_option

PARTITIONS = ("age", "sex")  # Everyone is in one such group, so their sum is the whole.
ALTERNATIVES = {  # The same people are in each, so their sum is nothing.
    "source": "sources",
    "measure": "measures or scales",
    "level": "levels of place",
}
_GRAVEST_FIRST = ("place", *ALTERNATIVES, None, *PARTITIONS)
_SEXES = {"f", "m", "w", "h", "female", "male", "feminino", "masculino", "femenino", "weiblich", "mannlich"}

Ints = NDArray[np.integer]


def are_many(repeated: int, dates: int) -> bool:
    """Whether more of the dates have several rows than second bulletins would explain."""
    return repeated > max(2, 0.2 * dates) or repeated == dates


def coded(cells: pd.Series) -> tuple[Ints, list[str]]:
    """A number for each cell's label, whatever its case and accents; and the labels as first written."""
    codes, texts = pd.factorize(cells.to_numpy())
    same = pd.factorize(np.array([words.label(text) for text in texts], object))[0]
    return same[codes], [texts[first].strip() for first in np.unique(same, return_index=True)[1]]


@dataclass
class Labelled:
    """Rows of text with `date`, `part` and `heading`. Those that agree in `key` are one cell of the series."""

    rows: pd.DataFrame
    columns: Columns
    options: Options
    free: list[int]  # The columns that are not yet explained.
    amounts: list[int] = field(default_factory=list)  # The columns of counts.
    mark: str = "."
    key: list[object] = field(default_factory=lambda: ["part", "date", "heading"])

    def cells(self, key: list[object] | None = None) -> Ints:
        """The number of each row's cell."""
        cell = np.zeros(len(self.rows), np.int64)
        for name in key or self.key:
            codes, values = pd.factorize(self.rows[name].to_numpy())
            cell = pd.factorize(cell * len(values) + codes)[0]
        return cell

    def counts(self) -> pd.DataFrame:
        return pd.DataFrame({at: numbers.amounts(self.rows[at], self.mark) for at in self.amounts})

    def about(self, at: int) -> str | None:
        about = words.about(self.columns.header[at])
        return None if about == "place" and not self.columns.holds_names(at) else about  # Not `county_cases`.

    def role(self, at: int) -> str | None:
        """What a column's groups are, by its header or else by its labels."""
        labels = coded(self.rows[at])[1][:50]
        if at in self.columns.lesser or self.about(at) == "place":
            return "place"
        if any(words.kind_in(label) or words.is_rate(label) for label in labels):
            return "measure"
        if self.about(at) in (*ALTERNATIVES, *PARTITIONS):
            return self.about(at)
        if sum(words.key(label) in _SEXES for label in labels) == 2 and len(labels) < 5:
            return "sex"
        return "measure" if len({said[:2] for said in map(words.spelt, labels) if said}) > 1 else None

    def are_dates(self, at: int) -> bool:
        return all(map(dates.looks_like_date, self.rows[at].unique()))

    def telling(self, also: list[int] | None = None) -> list[int]:
        """The columns of labels that differ within a cell, the gravest first. `also` are taken as part of the key."""
        cell = self.cells([*self.key, *(also or ())])
        sizes = np.bincount(cell)
        if sizes.max() == 1:
            return [at for at in self.free if self._mixes_measures(at) or (not also and self._takes_turns(at))]
        found = {}
        for at in self.free:
            codes, labels = coded(self.rows[at])
            pairs = len(np.unique(cell * len(labels) + codes))
            if pairs > len(sizes) and self._is_label(at, labels, sizes, unique=pairs == len(cell)):
                found[at] = len(labels)
        # Bare numbers that differ may only be other counts, so they are looked at once the words are explained.
        worded = [at for at in found if at in self.columns.texts or self.about(at)]
        return sorted(worded or found, key=lambda at: (_GRAVEST_FIRST.index(self.role(at)), found[at]))

    def _is_label(self, at: int, labels: list[str], sizes: Ints, *, unique: bool) -> bool:
        """Whether a column that differs within cells names groups, and is not another number or a remark."""
        heading, about, distinct, rows = self.columns.header[at], self.about(at), len(labels), len(self.rows)
        worded = any(shape(label) in ("text", "date") for label in labels[:200])
        many, few_labels = are_many(int((sizes > 1).sum()), len(sizes)), distinct <= 2 * sizes.max()
        one_each = distinct > rows / 2 and not few_labels
        if about == "person" or (worded and distinct == rows > 2 and self._are_all_ones()):
            if many and self.options.repeats != "sum":  # Before any of its rows' labels is shown.
                raise _about_people(heading)
            return False
        if about == "remark":
            groups = many and few_labels and worded and not any(re.search(r"\d", label) for label in labels)
            return self.options.repeats != "last" and (groups or any(map(sums.says_all, labels)))
        if not worded and (words.spelt(heading) or words.is_rate(heading)):
            return False
        named = worded or words.is_identifier(heading)
        if many and named:
            return not one_each or about is not None
        if many:
            return few_labels or (not one_each if about else unique and distinct <= rows / 3)
        # Second bulletins differ in their other cells too. But so does a second source that has only a few dates.
        if one_each or (self.options.repeats and not (named and self.role(at) not in (None, "level"))):
            return False
        return named or (distinct <= 3 and self.rows[at].value_counts().iloc[0] >= 0.9 * len(sizes))

    def _are_all_ones(self) -> bool:
        return any((self.rows[count.at] == "1").all() for count in self.columns.counts.values())

    def _mixes_measures(self, at: int) -> bool:
        """Measures that never share a date are no less different."""
        if not (self.columns.value and self.about(at) == "measure" and at in self.columns.texts):
            return False
        return bool(pd.Series(coded(self.rows[at])[0]).groupby(self.cells(["heading"])).nunique().max() > 1)

    def _takes_turns(self, at: int) -> bool:
        """Whether groups that never share a date are separate series: namesakes, or each with its own running total."""
        about = self.about(at)
        if about not in ("place", "source", *PARTITIONS) or at in self.columns.lesser:
            return False
        codes, labels = coded(self.rows[at])
        if not 1 < len(labels) <= len(self.rows) / 2:
            return False
        series = self.cells(["part", "heading"])
        order = np.lexsort((pd.factorize(self.rows["date"], sort=True)[0], series))
        same = np.diff(series[order]) == 0
        if (np.diff(codes[order]) != 0)[same].sum() <= (series.max() + 1) * len(labels):
            return False  # One took over from another.
        if about == "place" or not self.amounts:
            return about == "place"
        values = self.counts().iloc[order, 0]
        own_steps = values.groupby([series[order], codes[order]]).diff().dropna()
        return bool((np.diff(values)[same] < 0).sum() > 2 and (own_steps >= 0).all() and (own_steps > 0).sum() > 4)

    def check_may_be_merged(self) -> None:
        """Refuse rows that are many to a date, and differ in a flag or each have a name or a number of their own."""
        cell = self.cells()
        sizes = np.bincount(cell)
        if not are_many(int((sizes > 1).sum()), len(sizes)):
            return
        for at in self.amounts if sizes.max() == 2 < len(sizes) else ():
            ones = np.bincount(cell, (self.rows[at] == "1").to_numpy())
            if set(self.rows[at]) == {"0", "1"} and (ones[sizes > 1] == 1).all():
                heading = shown(self.columns.header[at])
                raise EpijaxError(
                    f"The rows differ in {heading!r}, which holds: 0; 1. It is a flag and no count. "
                    f"Keep one, as with {where_option(heading, '0')}."
                )
        for at in self.free if self.options.repeats != "sum" else ():
            if (
                self.columns.holds_names(at)
                and self.about(at) is None
                and self.rows[at].is_unique
                and not self.are_dates(at)
            ):
                raise _about_people(self.columns.header[at])


def _about_people(heading: str) -> EpijaxError:
    return EpijaxError(
        f"There are several rows for one date, and {shown(heading)!r} suggests that each is about a person. "
        f"If so, give {option('counts', 'rows')}, and no column of counts."
    )

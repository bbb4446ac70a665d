"""What one row is: the columns that tell the rows of a date apart, and which of those rows are the counts."""

import itertools
import math
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax.data import dates, numbers, sums, words
from epijax.data.columns import Columns
from epijax.data.header import shape
from epijax.data.options import Options, listed, option, shown, where_option

_PARTITIONS = ("age", "sex")  # Everyone is in one such group, so their sum is the whole.
_ALTERNATIVES = {  # The same people are in each, so their sum is nothing.
    "source": "sources",
    "measure": "measures or scales",
    "level": "levels of place",
}
_SEXES = {"f", "m", "w", "h", "female", "male", "feminino", "masculino", "femenino", "weiblich", "mannlich"}
_ORDER = ("place", *_ALTERNATIVES, None, *_PARTITIONS)
_FEW = 0.2  # Up to this share of the dates may have had a second bulletin.


@dataclass
class Groups:
    """Rows of text with `date`, `part` and `heading`, on their way to one series for each part and heading."""

    rows: pd.DataFrame
    columns: Columns
    amounts: list[int]  # The columns of counts, by which totals are known.
    mark: str
    options: Options
    notes: list[str]
    free: list[int]  # The columns that are not yet explained.
    chosen: list[str] = field(default_factory=list)  # What was decided, for the line that sums up the reading.
    told: list[int] = field(default_factory=list)  # The columns that did tell rows apart.
    key: list[object] = field(default_factory=lambda: ["part", "date", "heading"])

    def settle(self) -> None:
        """Keep a total's rows, or give each group a `part` of its own if they are to be added. Otherwise refuse."""
        copies = [at for at in self.free if self._about(at) == "copy" and self._are_dates(at)][:1]
        self.free = [at for at in self.free if at not in copies]
        self.key += copies
        while telling := self.telling():
            found = {at: self._examine(at) for at in telling}
            at = next((at for at in telling if found[at].whole is not None), telling[0])
            self.free.remove(at)
            self.told.append(at)
            if found[at].whole is None:
                self._add_up(at, found[at])
            else:
                self._keep_total(at, found[at])
        self._check_not_records()
        for at in copies:
            self.key.remove(at)
            self._keep_latest(at)

    def telling(self, key: list[object] | None = None) -> list[int]:
        """The columns of labels that differ among rows of one date, the gravest first."""
        cell = self._cells(key)
        sizes = np.bincount(cell)
        if sizes.max() == 1:
            return [at for at in self.free if self._mixes_measures(at) or (not key and self._takes_turns(at))]
        found = []
        for at in self.free:
            labels = self._labels(at)[0]
            pairs = len(np.unique(cell * (labels.max() + 1) + labels))
            if pairs > len(sizes) and self._is_label(at, labels.max() + 1, sizes, pairs == len(cell)):
                found.append(at)
        # Bare numbers that differ may only be other counts, so they are looked at once the words are explained.
        plain = [at for at in found if at in self.columns.texts or self._about(at)]
        return sorted(plain or found, key=lambda at: (_ORDER.index(self.role(at)), len(self._labels(at)[1])))

    def _check_not_records(self) -> None:
        """Refuse to merge rows that are many to a date and each have a name or a number of their own, or a flag."""
        sizes, header = np.bincount(cell := self._cells()), self.columns.header
        if (sizes > 1).mean() <= _FEW:
            return
        for at in self.amounts:
            flags = np.bincount(cell, (self.rows[at] == "1").to_numpy())
            if (
                sizes.max() == 2
                and len(sizes) > 2
                and set(self.rows[at]) == {"0", "1"}
                and (flags[sizes > 1] == 1).all()
            ):
                heading = shown(header[at])
                raise EpijaxError(
                    f"The rows differ in {heading!r}, which holds: 0; 1. It is a flag and no count. "
                    f"Keep one, as with {where_option(heading, '0')}."
                )
        for at in self.free if self.options.repeats != "sum" else ():
            own = at in self.columns.texts or words.is_identifier(header[at])
            if own and self._about(at) is None and self.rows[at].is_unique and not self._are_dates(at):
                raise _about_people(header[at])

    def _cells(self, key: list[object] | None = None) -> np.ndarray:
        cell = np.zeros(len(self.rows), np.int64)
        for name in key or self.key:
            codes, values = pd.factorize(self.rows[name].to_numpy())
            cell = pd.factorize(cell * len(values) + codes)[0]
        return cell

    def _labels(self, at: int) -> tuple[np.ndarray, list[str]]:
        """A number for each row's label, and the labels as first written."""
        codes, texts = pd.factorize(self.rows[at].to_numpy())
        same = pd.factorize(np.array([words.label(text) for text in texts], object))[0]
        return same[codes], [texts[first].strip() for first in np.unique(same, return_index=True)[1]]

    def _about(self, at: int) -> str | None:
        about = words.about(self.columns.header[at])
        named = at in self.columns.texts or words.is_identifier(self.columns.header[at])
        return None if about == "place" and not named else about  # Not `county_cases`.

    def role(self, at: int) -> str | None:
        """What a column's groups are, by its header or else by its labels."""
        labels = self._labels(at)[1][:50]
        if at in self.columns.lesser or self._about(at) == "place":
            return "place"
        if any(words.kind_in(label) or words.is_rate(label) for label in labels):
            return "measure"
        if self._about(at) in (*_ALTERNATIVES, *_PARTITIONS):
            return self._about(at)
        if sum(words.key(label) in _SEXES for label in labels) == 2 and len(labels) < 5:
            return "sex"
        return "measure" if len({said[:2] for said in map(words.spelt, labels) if said}) > 1 else None

    def _are_dates(self, at: int) -> bool:
        return all(map(dates.looks_like_date, self.rows[at].unique()))

    def _mixes_measures(self, at: int) -> bool:
        """Measures that never share a date are no less different."""
        if not (self.columns.value and self._about(at) == "measure" and at in self.columns.texts):
            return False
        return bool(self.rows.groupby("heading")[at].nunique().max() > 1) and len(self._labels(at)[1]) > 1

    def _takes_turns(self, at: int) -> bool:
        """Whether groups that never share a date are separate series: namesakes, or each with its own running total."""
        about = self._about(at)
        if about not in ("place", "source", *_PARTITIONS) or at in self.columns.lesser:
            return False
        if not 1 < self.rows[at].nunique() <= len(self.rows) / 2:
            return False
        series, labels = self._cells(["part", "heading"]), self._labels(at)[0]
        order = np.lexsort((pd.factorize(self.rows["date"], sort=True)[0], series))
        same = np.diff(series[order]) == 0
        if (np.diff(labels[order]) != 0)[same].sum() <= (series.max() + 1) * (labels.max() + 1):
            return False  # One took over from another.
        if about == "place" or not self.amounts:
            return about == "place"
        values = numbers.amounts(self.rows[self.amounts[0]], self.mark).iloc[order]
        own_steps = values.groupby([series[order], labels[order]]).diff().dropna()
        return bool((np.diff(values)[same] < 0).sum() > 2 and (own_steps >= 0).all() and (own_steps > 0).sum() > 4)

    def _is_label(self, at: int, distinct: int, sizes: np.ndarray, unique: bool) -> bool:
        """Whether a column that differs within dates names groups, and is not another number or a remark."""
        heading, about, rows = self.columns.header[at], self._about(at), len(self.rows)
        labels = self._labels(at)[1][:200]
        worded = any(shape(cell) in ("text", "date") for cell in labels)
        many, few_labels = (sizes > 1).mean() > _FEW, distinct <= 2 * sizes.max()
        one_each = distinct > rows / 2 and not few_labels
        if about == "person":
            if many and self.options.repeats != "sum":  # Before any of its rows' labels is shown.
                raise _about_people(heading)
            return False
        if about == "remark":
            groups = many and few_labels and worded and not any(re.search(r"\d", label) for label in labels)
            return self.options.repeats != "last" and (groups or any(map(sums.says_all, labels)))
        if not worded and (words.spelt(heading) or words.is_rate(heading)):
            return False
        if worded or words.is_identifier(heading):
            return not one_each or about is not None
        if about:  # A code for the sex, but not a count of those aged under five.
            return few_labels or (many and not one_each)
        if not many and (self.options.repeats or distinct > rows / 3):
            return False  # A second bulletin, whose other numbers differ too.
        return few_labels or (unique and distinct <= rows / 3)

    def _examine(self, at: int) -> sums.Sums:
        codes, labels = self._labels(at)
        if not self.amounts or self.role(at) in ("measure", "level"):
            return sums.Sums()
        amounts = pd.DataFrame({count: numbers.amounts(self.rows[count], self.mark) for count in self.amounts})
        found = sums.examine(sums.by_series(amounts, self._cells(), codes), labels)
        return found._replace(suspect=None) if at in self.columns.where and len(labels) > 2 else found

    def _keep_total(self, at: int, found: sums.Sums) -> None:
        codes, labels = self._labels(at)
        heading, total = shown(self.columns.header[at]), labels.pop(found.whole or 0)
        self.rows = self.rows[codes == found.whole]
        self.chosen.append(f"{heading}={shown(total)}")
        self.notes.append(
            f"In {heading!r}, {shown(total)!r} is the total of the other rows ({listed(labels)}), and is used alone."
        )

    def _add_up(self, at: int, found: sums.Sums) -> None:
        codes, labels = self._labels(at)
        role, heading = self.role(at), shown(self.columns.header[at])
        parts = [label for n, label in enumerate(labels) if n not in found.subtotals]
        if role in _ALTERNATIVES:
            obstacle = f"They are different {_ALTERNATIVES[role]}, and cannot be combined."
        elif found.suspect is not None:
            obstacle = f"{shown(labels[found.suspect])!r} may be a total of others, so they cannot be added."
        else:
            obstacle = "The ages overlap, so they cannot be added." if role == "age" and _overlap(parts) else ""
        asked = self.options.repeats == "sum" or (role == "place" and self.options.add_up)
        if role == "place" and self.options.places != () and at not in self.columns.lesser:
            obstacle = obstacle or "They may be different places of one name, and are not added."
        if obstacle or not asked:
            raise self._refusal(at, labels, found, obstacle)
        self.rows = self.rows.assign(part=self._cells(["part"]) * len(labels) + codes)[~np.isin(codes, found.subtotals)]
        self.chosen.append(f"{len(parts)} groups of {heading!r} added")
        self.notes.append(f"The groups of {heading!r} were added: {listed(parts)}.")
        if found.subtotals:
            self.notes.append(f"Left out as sums of other groups: {listed(labels[n] for n in found.subtotals)}.")

    def _refusal(self, at: int, labels: list[str], found: sums.Sums, obstacle: str) -> EpijaxError:
        heading = self.columns.header[at]
        sizes = np.bincount(self._labels(at)[0])
        best = max(range(len(labels)), key=lambda n: (not words.is_rate(labels[n]), sizes[n], n == found.suspect, -n))
        example = labels[best]
        remedy = f"Keep one, as with {where_option(heading, example)}"
        if self.role(at) in (None, "place") and self.options.places == () and not obstacle:
            remedy += f"; if they are places, {option('place_column', shown(heading))} reads them as such"
        if at in self.columns.lesser and not obstacle:
            remedy += f", or sum the places with {option('add_up', True)}"
        partitions = [other for other in (at, *self.free) if self.role(other) in _PARTITIONS]
        if not obstacle and at in partitions and not self.telling([*self.key, *partitions]):
            remedy += f", or add them with {option('repeats', 'sum')}"
        if found.suspect is not None and len(labels) > 2:
            remedy += (
                ". If it is a group like the others, give --where once for each group, and have the repeats summed"
            )
        return EpijaxError(
            f"The rows differ in {shown(heading)!r}, which holds: "
            f"{listed((label or '(empty)' for label in labels), 20, '; ')}. "
            + " ".join(filter(None, [obstacle, f"{remedy}."]))
        )

    def _keep_latest(self, at: int) -> None:
        """Of dated copies of a series, each date's last."""
        cells = self.rows[at]
        days = dates.parse(cells, frozenset(), weekly="", usual=None, options=self.options, notes=[]).to_numpy()
        if len(set(days)) > 1:
            heading, latest = self.columns.header[at], cells.iloc[days.argmax()]
            self.rows = self.rows[days == pd.Series(days).groupby(self._cells()).transform("max").to_numpy()]
            self.chosen.append(f"the latest {shown(heading)!r}")
            self.notes.append(
                f"The file holds dated copies, and each date is taken from the latest that has it. "
                f"For one copy alone, give its date, as with {where_option(heading, latest)}."
            )


def _about_people(heading: str) -> EpijaxError:
    return EpijaxError(
        f"There are several rows for one date, and {shown(heading)!r} suggests that each is about a person. "
        f"If so, give {option('counts', 'rows')}, and no column of counts."
    )


def _overlap(ages: list[str]) -> bool:
    """Whether any two bands of age, such as `0-17` and `5-11`, share more than an edge."""
    bands = []
    for age in map(words.label, ages):
        edges = [int(number) for number in re.findall(r"\d+", age)]
        if not edges or re.search(r"\d ?(mo|me|d\b|da|di|w|se)", age):  # Infants' months and days.
            continue
        if len(edges) == 2:
            bands.append((edges[0], float(edges[1])))
        elif re.search(r"\+|>|over|older|mais|mas|plus", age):
            bands.append((edges[0], math.inf))
        elif re.search("<|under|menor", age):
            bands.append((0, float(edges[0])))
    return any(after[0] < before[1] for before, after in itertools.pairwise(sorted(set(bands))))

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
_ORDER = (*_ALTERNATIVES, "place", None, *_PARTITIONS)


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
        for at in copies:
            self.key.remove(at)
            self._keep_latest(at)

    def telling(self, key: list[object] | None = None) -> list[int]:
        """The columns of labels that differ among rows of one date, the gravest first."""
        cell = self._cells(key)
        sizes = np.bincount(cell)
        if sizes.max() == 1:
            return [at for at in self.free if self._mixes_measures(at)]
        found = []
        for at in self.free:
            labels = self._labels(at)[0]
            pairs = len(np.unique(cell * (labels.max() + 1) + labels))
            if pairs > len(sizes) and self._is_label(at, labels.max() + 1, sizes, pairs == len(cell)):
                found.append(at)
        return sorted(found, key=lambda at: (_ORDER.index(self.role(at)), at not in self.columns.texts, at))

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
        return words.about(self.columns.header[at])

    def role(self, at: int) -> str | None:
        """What a column's groups are, by its header or else by its labels."""
        labels = self._labels(at)[1][:50]
        if any(words.kind_in(label) or words.is_rate(label) for label in labels):
            return "measure"
        if self._about(at) in (*_ALTERNATIVES, "place", *_PARTITIONS):
            return self._about(at)
        if sum(words.key(label) in _SEXES for label in labels) == 2 and len(labels) < 5:
            return "sex"
        return "measure" if len({said[:2] for said in map(words.spelt, labels) if said}) > 1 else None

    def _are_dates(self, at: int) -> bool:
        return all(map(dates.looks_like_date, self.rows[at].unique()))

    def _mixes_measures(self, at: int) -> bool:
        """Measures that never share a date are no less different."""
        if not (self.columns.value and self._about(at) == "measure"):
            return False
        return bool(self.rows.groupby("heading")[at].nunique().max() > 1) and len(self._labels(at)[1]) > 1

    def _is_label(self, at: int, distinct: int, sizes: np.ndarray, unique: bool) -> bool:
        """Whether a column that differs within dates names groups, and is not another number or a remark."""
        heading, about, rows = self.columns.header[at], self._about(at), len(self.rows)
        worded = any(shape(cell) in ("text", "date") for cell in self._labels(at)[1][:200])
        one_each = distinct > max(rows / 2, sizes.max() * 2)
        if about == "person" or (one_each and about in (None, "place") and worded and sizes.max() > 2):
            if self.options.repeats != "sum":  # Nothing of such a row may be shown.
                raise EpijaxError(
                    f"There are several rows for one date, and {shown(heading)!r} suggests that each is about a "
                    f"person. If so, give {option('counts', 'rows')}, and no column of counts."
                )
            return False
        if about == "remark" or (words.spelt(heading) and not worded) or (words.is_rate(heading) and not worded):
            return False
        if worded or about:
            return not one_each or about is not None
        if words.is_identifier(heading):
            return not one_each
        if (sizes > 1).mean() <= 0.2 and (self.options.repeats or distinct > rows / 3):
            return False  # A second bulletin, whose other numbers differ too.
        return distinct <= 2 * sizes.max() or (unique and distinct <= rows / 3)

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
        if obstacle or not asked:
            raise self._refusal(at, labels, found, obstacle)
        self.rows = self.rows.assign(part=self._cells(["part"]) * len(labels) + codes)[~np.isin(codes, found.subtotals)]
        self.chosen.append(f"{len(parts)} groups of {heading!r} added")
        self.notes.append(f"The groups of {heading!r} were added: {listed(parts)}.")
        if found.subtotals:
            self.notes.append(f"Left out as sums of other groups: {listed(labels[n] for n in found.subtotals)}.")

    def _refusal(self, at: int, labels: list[str], found: sums.Sums, obstacle: str) -> EpijaxError:
        heading = self.columns.header[at]
        counted = [label for label in labels if label and not words.is_rate(label)] or labels
        example = counted[0] if found.suspect is None else labels[found.suspect]
        remedy = f"Keep one, as with {where_option(heading, example)}"
        if self.role(at) in (None, "place") and not (self.options.place or obstacle):
            remedy += f"; if they are places, {option('place_column', shown(heading))} reads them as such"
        partitions = [other for other in (at, *self.free) if self.role(other) in _PARTITIONS]
        if not obstacle and at in partitions and not self.telling([*self.key, *partitions]):
            remedy += f", or add them with {option('repeats', 'sum')}"
        if found.suspect is not None and len(labels) > 2:
            remedy += ". If it is a group like the others, name each of them so, and ask for their sum"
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

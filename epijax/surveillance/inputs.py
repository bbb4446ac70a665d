"""The counts that a job works on, with what it takes to read them again."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.data.company import Company, read_company
from epijax.data.options import conditions, several
from epijax.data.reader import FileOptions, ReadOptions, Source, sources_of
from epijax.data.words import key
from epijax.surveillance.diseases import Assumptions, ModelOptions
from epijax.surveillance.repeating import checksums, command_line


class Options(ReadOptions, ModelOptions, total=False):
    """The keywords that a job of one place passes on."""


class SharedOptions(FileOptions, ModelOptions, total=False):
    """The same for a job of several."""


@dataclass(frozen=True, eq=False)
class Counts:
    company: Company
    files: list[str]
    """Empty if any of the data came as a frame."""
    checksums: dict[str, str]
    options: Mapping[str, Any]
    """For reading."""
    assumed: Assumptions

    def title(self, name: str) -> str | None:
        """What to call a place in a title: a name rather than a code. None if the data name no place."""
        known = self.company.wanted[name].frame.attrs.get("place")
        names = (label for label in self.company.labels[name] if not label.isdigit())
        return next(names, known) if known and known.isdigit() else known

    def command(self, name: str, places: Sequence[object] | None, options: Mapping[str, object]) -> str | None:
        """The command line that reads these counts and runs `name` on `places`, or on all; None for a frame."""
        reading = {key: self.options.get(key) for key in FileOptions.__annotations__}
        reading["where"] = ["=".join(pair) for pair in conditions(self.options.get("where"))]
        reading["keep"] = several(self.options.get("keep"))
        chosen = {"all_places": True} if places is None else {"place": list(places)}
        every = {**chosen, **reading, **self.assumed.options(), **options}
        return command_line(name, self.files, every) if self.files else None


def read_counts(
    source: Source, places: Iterable[str | int | None] | None, options: Mapping[str, Any], own: Iterable[str] = ()
) -> Counts:
    """Read `places`, or all. If there is one and it cannot be read, or if none can, that is an error.

    A frame that `read` once returned is read too, for it keeps its `attrs` whatever has been done to it. `own` are the
    caller's other keywords, to suggest for one in `options` that is not known.
    """
    for name in options.keys() - SharedOptions.__optional_keys__:
        raise unknown("option", name, [*own, *SharedOptions.__annotations__])
    assumed = Assumptions.of(options)
    reading = {name: v for name, v in options.items() if name in FileOptions.__optional_keys__ and v is not None}
    queries = None if places is None else [None if place is None else str(place).strip() or None for place in places]
    files: list[str] = []
    if not isinstance(source, pd.DataFrame):
        source = sources_of(source)
        files = [os.fspath(item) for item in source if isinstance(item, Path)]
        repeatable = len(files) == len(source) and isinstance(reading.get("populations"), str | os.PathLike | None)
        files = files if repeatable else []
    elif (known := source.attrs.get("place")) and queries and len(queries) == 1 and queries[0]:
        if key(queries[0]) != key(known):
            raise EpijaxError(
                f"This frame holds {known}, not {queries[0]!r}. Read the file again with place={queries[0]!r}."
            )
        queries = [None]
    company = read_company(source, queries, reading)
    if not company.wanted:
        raise next(iter(company.failed.values()), EpijaxError("No place was given. Name some, or give None for all."))
    for history in company.wanted.values() if isinstance(source, pd.DataFrame) else ():
        notes = history.frame.attrs["notes"]
        notes[:] = dict.fromkeys([*source.attrs.get("notes", ()), *notes])  # type: ignore[union-attr]
    return Counts(company, files, checksums(files), reading, assumed)

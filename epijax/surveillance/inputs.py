"""The counts that a job works on, with what it takes to read them again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from epijax._errors import EpijaxError
from epijax.data.options import conditions, several
from epijax.data.reader import ReadOptions, Source, read, sources_of
from epijax.data.words import key
from epijax.surveillance.outputs import command_line


@dataclass(frozen=True, eq=False)
class Counts:
    frame: pd.DataFrame
    """As `read` returns it."""
    files: list[str]
    """Empty if any of the data came as a frame."""
    options: ReadOptions

    @property
    def place(self) -> str:
        """What to call the place in a title."""
        return self.frame.attrs.get("place") or (Path(self.files[0]).name.split(".")[0] if self.files else "your data")

    def command(self, name: str, options: Mapping[str, object]) -> str:
        """The command line that reads these counts and runs `name` on them."""
        reading = {key: self.options.get(key) for key in ("place", *ReadOptions.__annotations__)}
        reading["where"] = ["=".join(pair) for pair in conditions(self.options.get("where"))]
        reading["keep"] = several(self.options.get("keep"))
        return command_line(name, self.files, {**reading, **options})


def read_counts(source: Source, options: ReadOptions) -> Counts:
    """Read `source`. So is a frame that `read` once returned, for it keeps its `attrs` whatever has been done to it."""
    if not isinstance(source, pd.DataFrame):
        sources = sources_of(source)
        files = [os.fspath(item) for item in sources if isinstance(item, Path)]
        repeatable = len(files) == len(sources) and isinstance(options.get("populations"), str | os.PathLike | None)
        return Counts(read(sources, **options), files if repeatable else [], options)
    known, asked = source.attrs.get("place"), options.get("place")
    if known and asked is not None:
        if key(asked) != key(known):
            raise EpijaxError(f"This frame holds {known}, not {asked!r}. Read the file again with place={asked!r}.")
        options = {**options, "place": None}
    frame = read(source, **options)
    frame.attrs["notes"] = list(dict.fromkeys([*source.attrs.get("notes", ()), *frame.attrs["notes"]]))
    return Counts(frame, [], options)

"""The counts that a job works on, with what it takes to read them again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from epijax.data.reader import ReadOptions, Source, read, sources_of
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
        reading = {key: self.options.get(key) for key in ReadOptions.__annotations__}
        return command_line(name, self.files, {**reading, **options})


def read_counts(source: Source, options: ReadOptions) -> Counts:
    """Read `source`, unless it is a frame that `read` has already returned."""
    if isinstance(source, pd.DataFrame) and "notes" in source.attrs and not options:
        return Counts(source, [], options)
    sources = sources_of(source)
    files = [os.fspath(item) for item in sources if isinstance(item, Path)]
    frame = read(source if isinstance(source, pd.DataFrame) else sources, **options)
    return Counts(frame, files if len(files) == len(sources) else [], options)

"""What it takes to repeat a run: its command, and its files' checksums."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from epijax._files import PathLike


def command_line(name: str, files: Sequence[PathLike], options: Mapping[str, object]) -> str:
    """The command that repeats a run, with every option that has a value."""
    parts = ["epijax", name, *map(str, files)]
    for option, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if value is None or value is False:
                continue
            shown = f"{value:.15g}" if isinstance(value, float) else str(value)
            parts += [f"--{option.replace('_', '-')}", *([] if value is True else [shown])]
    return shlex.join(parts)


def checksums(files: Sequence[str]) -> dict[str, str]:
    return {name: _sha256(name) for name in files if Path(name).is_file()}


def _sha256(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

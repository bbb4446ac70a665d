"""What a command prints."""

from collections.abc import Sequence
from pathlib import Path

import typer


def say(step: str) -> None:
    typer.echo(step, err=True)


def wrote(files: Sequence[Path], out: Path) -> None:
    typer.echo(f"Wrote {', '.join(file.name for file in files)} in {out}")

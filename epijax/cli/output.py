"""A command's output folder."""

import json
import math
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from epijax._errors import EpijaxError
from epijax._files import write_text


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` when all are written.

    A run that fails or is interrupted thus leaves an earlier run's files as they were, and a folder that cannot be
    written is found before the work.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
        try:
            yield scratch
            files = sorted(scratch.iterdir())
            for blocked in (out / file.name for file in files if (out / file.name).is_dir()):
                raise EpijaxError(f"Cannot write {blocked}: a folder has that name. Choose another --out.")
            for file in files:
                file.replace(out / file.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise EpijaxError(
            f"Cannot write to the folder {out}: {error.strerror or error}. Choose another --out."
        ) from error
    typer.echo(f"Wrote {', '.join(file.name for file in files)} in {out}")


def say(step: str) -> None:
    typer.echo(step, err=True)


def command_line(name: str, files: Sequence[Any], options: Mapping[str, Any]) -> str:
    """The command that repeats a run, with every option that has a value."""
    parts = ["epijax", name, *map(str, files)]
    for option, value in options.items():
        if value is not None and value is not False:
            shown = f"{value:.15g}" if isinstance(value, float) else str(value)
            parts += [f"--{option.replace('_', '-')}", *([] if value is True else [shown])]
    return shlex.join(parts)


def _valid_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _valid_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_run(folder: Path, posterior: Any, command: str, files: Sequence[str] = (), **report: Any) -> None:
    """The report, the posterior and the summary."""
    import hashlib

    about = posterior._about
    about["command"] = command
    digests = {}
    for name in files:
        if Path(name).is_file():
            with open(name, "rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    summary = {
        "format_version": 1,
        "converged": posterior.converged,
        "verdict": posterior.verdict,
        **posterior.diagnostics,
        "estimates": posterior.summary().to_dict("index"),
        "notes": about["notes"],
        "repeat": {"command": command, **about["settings"], "versions": about["versions"], "sha256": digests},
    }
    write_text(folder / "summary.json", json.dumps(_valid_json(summary), indent=2, ensure_ascii=False) + "\n")
    posterior.save(folder / "posterior.nc")
    posterior.report(folder / "report.html", **report)

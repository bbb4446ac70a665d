"""Running contenders in processes of their own, and setting their results side by side."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
RELEASE = "341fd87"
Row = tuple[str, str, str, str, str, str]

_scratch = tempfile.TemporaryDirectory()


@functools.cache
def source(released: bool, python: str) -> Path:
    """The folder with the package, now or as it was released. It is byte-compiled, as an installed one is."""
    folder = Path(_scratch.name) if released else HERE.parent
    if released:
        packed = subprocess.run(["git", "archive", RELEASE, "epijax"], cwd=HERE.parent, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(folder, filter="data")
    subprocess.run([python, "-m", "compileall", "-q", folder / "epijax"], check=True)
    return folder


def call(
    script: str, *arguments: Any, python: str = sys.executable, cache: str | None = None, released: bool = False
) -> dict[str, Any]:
    """Run a contender with an empty cache, or the one given, and with none of epijax's settings passed on."""
    print(script, *arguments, *[RELEASE] * released, file=sys.stderr)
    with tempfile.TemporaryDirectory() as empty:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_", "EPIJAX_CACHE"))}
        environment |= {"XDG_CACHE_HOME": cache or empty, "PYTHONPATH": str(source(released, python))}
        began = time.time()
        command = [python, str(HERE / script), *map(str, arguments)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{script} {arguments[0]} failed:\n{done.stderr[-2000:]}")
    return {**json.loads(done.stdout.splitlines()[-1]), "launched": began}


once = functools.cache(call)
"""For a peer, whose one measurement serves every Python that epijax runs on."""


def spread(values: Sequence[float], unit: str = "") -> str:
    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    ends = f" ({shown(min(values))} to {shown(max(values))})" if len(values) > 1 else ""
    return f"{shown(float(np.median(values)))}{unit}{ends}"


def row(work: str, peer: str, ours: Any, theirs: Any, unit: str, memory: Sequence[Any]) -> Row:
    ratio = np.median(theirs) / np.median(ours) if unit in (" s", " ms") else np.median(ours) / np.median(theirs)
    megabytes = " / ".join(f"{record['megabytes']:,.0f}" for record in memory)
    return work, peer, spread(ours, unit), spread(theirs, unit), f"**{spread([ratio])}×**", megabytes

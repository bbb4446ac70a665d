"""epijax beside its peers, on the same work at equal accuracy. Writes the tables in docs/benchmarks.md.

python benchmarks/run.py MINAS_GERAIS_CSV [--also PYTHON] [--only school sweep fit scaling]

Needs the extra [bench]. PyStan and icomo are installed once into benchmarks/.venv-peers, unless --peers names
the Python of an environment that has them. Run it on an idle machine.
"""

import argparse
import functools
import itertools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
_MARK = "<!-- benchmarks/run.py -->"
_PEERS = ["pystan", "setuptools<80", "icomo"]
_STAN_MEANS, _STAN_SDS = np.array([1.734, 0.542, 0.14]), np.array([0.054, 0.046, 0.076])
Row = tuple[str, str, str, str, str, str]


def call(script: str, *arguments: Any, python: str = sys.executable, cache: str | None = None) -> dict[str, Any]:
    """Run a contender with an empty cache, or the one given, and with none of epijax's settings passed on."""
    print(script, *arguments, file=sys.stderr)
    with tempfile.TemporaryDirectory() as empty:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_", "EPIJAX_CACHE"))}
        began = time.time()
        command = [python, str(HERE / script), *map(str, arguments)]
        done = subprocess.run(
            command, env={**environment, "XDG_CACHE_HOME": cache or empty}, capture_output=True, text=True
        )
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
    ratio = np.median(theirs) / np.median(ours) if unit == " s" else np.median(ours) / np.median(theirs)
    megabytes = " / ".join(f"{record['megabytes']:,.0f}" for record in memory)
    return work, peer, spread(ours, unit), spread(theirs, unit), f"**{spread([ratio])}×**", megabytes


def school(python: str, peers: str) -> Iterator[Row]:
    from epijax.inference.diagnostics import rhat_and_ess

    def effective(run: dict[str, Any]) -> float:
        draws = np.array(run["draws"])
        if (np.abs(draws.mean(axis=(1, 2)) - _STAN_MEANS) > 0.25 * _STAN_SDS).any():
            sys.exit(f"A contender's posterior means are {draws.mean(axis=(1, 2))}, which are not Stan's.")
        return min(rhat_and_ess(values)[1] for values in draws)

    def rates(record: dict[str, Any]) -> list[float]:
        return [effective(run) / (run["ended"] - run["began"]) for run in record["runs"][1:]]

    def to_draws(*records: dict[str, Any]) -> list[float]:
        return [record["runs"][0]["ended"] - record["launched"] for record in records]

    cold, warm = [], []
    for runs in (6, 1, 1):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(call("school.py", "epijax", runs, python=python, cache=cache))
            warm.append(call("school.py", "epijax", 1, python=python, cache=cache))
    ours, stan = cold[0], once("school.py", "stan", 3, python=peers)
    plain = once("school.py", "numpyro", 2)
    alone = [effective(run) / max(run["chain_seconds"]) for run in stan["runs"][1:]]
    work = "Posterior, compiled: effective draws a second"
    yield row(work, "PyStan", rates(ours), rates(stan), "", [ours, stan])
    yield row(work, "Stan's own sampler time", rates(ours), alone, "", [ours, stan])
    yield row(work, "NumPyro over diffrax", rates(ours), rates(plain), "", [ours, plain])
    work = "Posterior, cold process to draws"
    yield row(work, "Stan's build and run", to_draws(*cold), to_draws(stan), " s", [cold[1], stan])
    yield row(work, "NumPyro over diffrax", to_draws(*cold), to_draws(plain), " s", [cold[1], plain])
    yield row(
        "Posterior, second process",
        "its own cold run",
        to_draws(*warm),
        to_draws(*cold),
        " s",
        [warm[1], cold[1]],
    )


def sweep(python: str, peers: str) -> Iterator[Row]:
    ours = call("contenders.py", "sweep_epijax", python=python)
    for name, peer in (
        ("numba", "parallel Numba"),
        ("diffrax", "`vmap` over `diffeqsolve`"),
        ("scipy", "a SciPy loop"),
        ("icomo", "icomo"),
    ):
        theirs = once("contenders.py", f"sweep_{name}", python=peers if name == "icomo" else sys.executable)
        work = f"Sweep: runs a second (worst error {ours['error']:.0e} / {theirs['error']:.0e})"
        yield row(work, peer, ours["rates"], theirs["rates"], "", [ours, theirs])
    unchecked, numba = (
        call("contenders.py", "sweep_epijax", 10**6, 5, 1, python=python),
        once("contenders.py", "sweep_numba", python=sys.executable),
    )
    work = f"The same with `steps_per_day=1`, unchecked like the peer ({unchecked['error']:.0e})"
    yield row(work, "parallel Numba", unchecked["rates"], numba["rates"], "", [unchecked, numba])


def fit(python: str, data: Path) -> Iterator[Row]:
    ours, theirs = call("contenders.py", "fit_epijax", data, python=python), once("contenders.py", "fit_de", data)
    work = f"Fit, compiled (median loss {np.median(ours['losses']):.4f} / {np.median(theirs['losses']):.4f})"
    yield row(work, "SciPy's DE over Numba", ours["seconds"], theirs["seconds"], " s", [ours, theirs])


def scaling(python: str) -> Iterator[Row]:
    run = functools.partial(call, "contenders.py", python=python)
    base = run("gradient", 120, 27)
    for work, small, large in (
        ("Gradient, 1,200 days", base, run("gradient", 1200, 27)),
        ("Gradient, 270 strata", base, run("gradient", 120, 270)),
        ("Sweep, 10 million scenarios", *(run("sweep_epijax", n, 2) for n in (10**6, 10**7))),
    ):
        times = (spread([1000 * s for s in record["seconds"]], " ms") for record in (large, small))
        growth = f"{np.median(large['seconds']) / np.median(small['seconds']):.1f} times as long"
        yield (
            work,
            "a tenth of that",
            next(times),
            next(times),
            growth,
            f"{large['megabytes']:,.0f} / {small['megabytes']:,.0f}",
        )


def _peers_python() -> str:
    python = HERE / ".venv-peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *_PEERS], check=True)
    return str(python)


def _versions(python: str, *names: str) -> str:
    ask = "import sys, platform, importlib.metadata as m; print('Python', platform.python_version(), end=''); "
    ask += "print(*(f', {n} {m.version(n)}' for n in sys.argv[1:]), sep='')"
    return subprocess.run([python, "-c", ask, *names], capture_output=True, text=True, check=True).stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a file with Minas Gerais's cases and deaths to July 2020")
    parser.add_argument("--also", action="append", default=[], help="another Python that has epijax, to measure too")
    parser.add_argument("--peers", help="the Python of an environment with PyStan and icomo")
    parser.add_argument("--only", nargs="+", choices=["school", "sweep", "fit", "scaling"], help="print only these")
    options = parser.parse_args()
    peers, info = options.peers or _peers_python(), Path("/proc/cpuinfo")
    processor = re.findall(r"model name\s*: (.*)", info.read_text())[0] if info.exists() else platform.processor()
    lines = [
        f"{processor}, {os.cpu_count()} cores. Peers: {_versions(sys.executable, 'jax', 'numba', 'scipy')}; "
        f"and {_versions(peers, 'pystan', 'icomo', 'jax')}."
    ]
    header = [("Work", "Peer", "epijax", "The peer", "Ratio", "Peak MB, epijax / peer"), ("---",) * 6]
    for python in (sys.executable, *options.also):
        parts = {
            "school": school(python, peers),
            "fit": fit(python, options.data),
            "sweep": sweep(python, peers),
            "scaling": scaling(python),
        }
        lines += ["", f"### epijax on {_versions(python, 'jax', 'diffrax', 'numpyro')}", ""]
        for cells in itertools.chain(header, *(parts[name] for name in options.only or parts)):
            lines.append(f"| {' | '.join(cells)} |")
            print(lines[-1], flush=True)
    if not options.only:
        page = HERE.parent / "docs" / "benchmarks.md"
        before, _, after = page.read_text(encoding="utf-8").split(_MARK)
        page.write_text(_MARK.join([before, "\n".join(["", *lines, "", ""]), after]), encoding="utf-8")


if __name__ == "__main__":
    main()

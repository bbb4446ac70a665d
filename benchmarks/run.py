"""epijax beside its peers, on the same work at equal accuracy. Writes the tables in docs/benchmarks.md.

python benchmarks/run.py MINAS_GERAIS_CSV [--also PYTHON] [--only PART ...]

Needs the extra [bench], and a clone with the last release in its history.
PyStan and icomo are installed once into benchmarks/.venv-peers, unless --peers names the Python
of an environment that has them. Run it on an idle machine.
"""

import argparse
import functools
import itertools
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import HERE, RELEASE, Row, call, once, row, spread

_MARK = "<!-- benchmarks/run.py -->"
_PEERS = ["pystan", "setuptools<80", "icomo"]
_STAN_MEANS, _STAN_SDS = np.array([1.734, 0.542, 0.14]), np.array([0.054, 0.046, 0.076])
_SWEEPS = {
    "peak": "Sweep, the peak and its day",
    "days_over": "Sweep, days over a capacity",
    "crossed": "Sweep, 5,000 scenarios by 200 draws",
    "ages": "Sweep, 16 ages",
    "ages_by_day": "Sweep, 16 ages, held to the peer's one step a day",
}
_FORECASTS = {"empty cache": "2020-07-13", "second process": "2020-07-13", "a week more of data": "2020-07-20"}
_LARGE = {
    "delayed_gradient": ("Gradient of the delayed model (norm {:.6g} / {:.6g})", " ms"),
    "intervention": ("Optimal intervention (cost {:.4g} / {:.4g})", " s"),
    "settled_squares": ("Least squares, 43 parameters, to convergence (loss {:.6g} / {:.6g})", " s"),
    "least_squares": ("The same, with the default limit of iterations (loss {:.6g} / {:.6g})", " s"),
}
_PARTS = ["forecast", "school", "fit", "sweep", "large", "pooled", "scaling"]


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
    """Scalar Numba is timed again beside each Python, since the machine's speed drifts by as much as the ratios."""

    def compared(work: str, peer: str, ours: dict[str, Any], theirs: dict[str, Any]) -> Row:
        work = f"{work} (worst error {ours['error']:.0e} / {theirs['error']:.0e})"
        return row(work, peer, ours["rates"], theirs["rates"], "", [ours, theirs])

    ours, numba = call("contenders.py", "sweep_epijax", python=python), call("contenders.py", "sweep_numba")
    many = call("contenders.py", "sweep_epijax", 10**7, 3, python=python)
    for peer, theirs in {
        "parallel Numba": numba,
        "`vmap` over `diffeqsolve`": once("contenders.py", "sweep_diffrax"),
        "a SciPy loop": once("contenders.py", "sweep_scipy"),
        "icomo": once("contenders.py", "sweep_icomo", python=peers),
        "Numba in vector lanes, as the limit": once("sweeps.py", "lanes", "numba"),
    }.items():
        yield compared("Sweep: runs a second", peer, ours, theirs)
    yield compared("Sweep of 10 million", "parallel Numba", many, numba)
    for name, work in _SWEEPS.items():
        ours, theirs = call("sweeps.py", name, "epijax", python=python), call("sweeps.py", name, "numba")
        yield compared(work, "parallel Numba", ours, theirs)


def forecast(python: str, data: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as then:
        for work, until in _FORECASTS.items():
            ours = call("command.py", data, until, python=python, cache=now)
            theirs = call("command.py", data, until, python=python, cache=then, released=True)
            yield row(f"Forecast, {work}", RELEASE, ours["seconds"], theirs["seconds"], " s", [ours, theirs])


def large(python: str) -> Iterator[Row]:
    for name, (work, unit) in _LARGE.items():
        both = [call("large.py", name, python=python, released=released) for released in (False, True)]
        times = (np.multiply(record["seconds"], 1000 if unit == " ms" else 1) for record in both)
        yield row(work.format(*(record["quality"] for record in both)), RELEASE, *times, unit, both)


def pooled(python: str) -> Iterator[Row]:
    for size in (300, 750, 3000):
        ours = call("pooled.py", size, python=python)
        verdict = f"{'converged' if ours['converged'] else 'NOT converged'}, {ours['covered']:.0%} in the 90% range"
        work = f"Pooled posterior, {size:,} parameters ({verdict})"
        yield work, "", spread(ours["seconds"], " s"), "", "", f"{ours['megabytes']:,.0f}"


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
    parser.add_argument("--only", nargs="+", choices=_PARTS, help="print only these")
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
            "forecast": forecast(python, options.data),
            "school": school(python, peers),
            "fit": fit(python, options.data),
            "sweep": sweep(python, peers),
            "large": large(python),
            "pooled": pooled(python),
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

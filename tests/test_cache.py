"""What one process compiles, another reuses without tracing; but never for code that computes something else."""

import json
import os
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej
from epijax import _cache, _compiling
from epijax._errors import warn
from epijax._keys import key_of
from epijax._rehearsals import meanwhile
from epijax.dynamics.parameters import bind

SCRIPT = """
import json, sys
import jax, numpy as np, pandas as pd
import epijax as ej
from epijax.analysis.findings import rt_at_steps
from epijax.inference.result import StandIn
from numpyro.distributions import Uniform

traced = set()
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="", **more: traced.add(fun_name))
shares = np.append(np.ones(4), float(sys.argv[1]))  # Only the forecast reads the last.
model = ej.Model(lambda t, y, p: {"S -> I": 1e-9 * y.S * y.I, "I ->": p.k * y.I}, {"S": 1.0, "I": 10.0})
observe = {"seen": ej.Normal(lambda run, p: run["I"] * shares[: len(run["I"])], sd=1)}
data = pd.DataFrame({"seen": [9, 8, 7]}, index=[1, 2, 3])
at_one = StandIn(ej.Problem(model, data, {"k": Uniform(0, 2)}, observe, steps_per_day=16))
found = [ej.forecast(at_one, 1, draws=1).expected["seen"][0, 0, -1], rt_at_steps(at_one, 1)[0, 0]]  # That uses LAPACK.
found.append(jax.numpy.cumsum(np.ones(2))[1])
print(json.dumps([[*map(float, found)], sorted(traced & {"_predict", "_rt"})]))
"""


@pytest.mark.slow
def test_a_second_process_traces_only_what_changed_or_was_damaged(tmp_path):
    def run(share):
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        command, environment = (
            [sys.executable, "-c", SCRIPT, str(share)],
            {**environment, "EPIJAX_CACHE": str(tmp_path)},
        )
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        values, traced = json.loads(done.stdout)
        assert values == pytest.approx([share * 10 * np.exp(-4), 1e-9, 2], rel=1e-5)
        assert b"compilation cache" not in done.stderr
        return traced

    assert run(1) == ["_predict", "_rt"]
    assert run(0.5) == ["_predict"]
    damaged = [*tmp_path.glob("_rt-*.program"), *tmp_path.glob("*cumsum*-cache")]
    for entry in damaged:
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(1) == ["_rt"]
    assert len(damaged) == 2 and all(entry.stat().st_size > 1000 for entry in damaged)


def key(rate=lambda p: p.k, prior=None, seen=(9.0, 8.0), **options):
    model = ej.Model(lambda t, y, p: {"A ->": rate(p) * y.A}, {"A": 10.0})
    data = pd.DataFrame({"seen": seen}, index=np.arange(len(seen)) + 1)
    params = {"k": prior or dist.LogNormal(0.0, 1.0)}
    return key_of((), ej.Problem(model, data, params, {"seen": ej.Normal("A", sd=1)}, **options).density)


def test_a_call_is_named_by_all_but_its_numbers():
    assert key() == key(lambda p: p.k, dist.LogNormal(1.0, 2.0), (5.0, 4.0))
    others = [key(lambda p: 2 * p.k), key(prior=dist.Normal(0.0, 1.0)), key(seen=(3, 2, 1)), key(steps_per_day=2)]
    others += [key(solver=diffrax.Heun()), key(lambda p: jax.nn.softplus(p.k))]
    assert len({key(), None, *others}) == 2 + len(others)


def test_a_delay_is_named_by_what_it_reads():
    def digest(name):
        model = ej.Model(lambda t, y, p: {"A -> B": ej.delayed(y, name, 2)}, {"A": 1.0, "B": 0.0})
        return key_of(bind(model, {})[0])

    assert digest("A") == digest("A") != digest("B")


def test_a_users_function_counts_only_beside_its_digest():
    problem = ej.Problem(
        ej.models.sir(),
        ej.datasets.boarding_school(),
        {"N": 763, "beta": 2, "gamma": 1},
        {"in_bed": lambda run, p: run["I"]},
    )
    assert key_of((), problem.density) and key_of(problem.density.channels) is None


def test_code_that_no_trace_shows_leaves_a_call_with_no_name():
    class Prior(dist.LogNormal):
        pass

    class Solver(diffrax.Heun):
        pass

    own_rule = jax.custom_jvp(jnp.exp)
    own_rule.defjvps(lambda tangent, value, x: tangent * value)
    assert key(prior=Prior(0.0, 1.0)) is key(solver=Solver()) is key(lambda p: own_rule(p.k)) is None
    assert key(lambda p: jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), float), p.k)) is None


def test_an_entry_under_anothers_name_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "folder", lambda: tmp_path)
    _cache.write("one", 1)
    (tmp_path / "two.program").write_bytes((tmp_path / "one.program").read_bytes())
    assert (_cache.read("one"), _cache.read("two")) == (1, None)


@pytest.mark.parametrize("own_folder", [True, False])
def test_the_cache_keeps_to_its_size_and_drops_what_was_used_longest_ago(tmp_path, monkeypatch, own_folder):
    monkeypatch.setattr(_cache, "folder", lambda: tmp_path)
    monkeypatch.setenv("EPIJAX_CACHE", str(tmp_path) * own_folder)
    monkeypatch.setenv("EPIJAX_CACHE_MB", "0.05")
    others = [tmp_path / "notes.program", tmp_path / f"jit_f-{0:064}-cache"]
    for other in others:
        other.write_bytes(b"x")
        os.utime(other, (0, 0))
    for number in range(10):
        _cache.write(f"f-{number:064}", np.random.default_rng(number).bytes(10_000))
        os.utime(tmp_path / f"f-{number:064}.program", (number + 1, number + 1))
        assert _cache.read(f"f-{0:064}")
    assert sum(entry.stat().st_size for entry in tmp_path.iterdir()) <= 50_000
    assert [number for number in range(10) if _cache.read(f"f-{number:064}")] == [0, 7, 8, 9]
    assert [other.exists() for other in others] == [True, not own_folder]


def test_later_steps_are_compiled_meanwhile_and_say_nothing(monkeypatch):
    """The first program is held back until the rehearsal has been through both of its own."""
    compile_, rehearsed = _compiling._compile, threading.Event()

    def slow(x):
        return x + 1

    def held_back(lowered, name):
        assert "jit_slow" not in lowered.as_text() or rehearsed.wait(60)
        return compile_(lowered, name)

    def later():
        warn("Of stand-in values.")
        third(second(0.0))
        rehearsed.set()

    monkeypatch.setattr(_compiling, "_compile", held_back)
    first, second, third = map(_compiling.compiled, (slow, lambda x: x * 3, lambda x: x * 5))
    with meanwhile(lambda: 1 / 0, later):
        assert first(1.0) == 2
    assert rehearsed.is_set() and second(2.0) == 6

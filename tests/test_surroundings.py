"""Paths, settings, caches and sizes that are not what the code was first written for."""

import os

import numpy as np
import pytest

import epijax as ej
from epijax._backend import with_loop_option

DECAY = ej.Model(lambda t, y, p: {"A -> B": p.k * y.A}, {"A": 1.0, "B": 0.0})


def test_a_store_may_be_given_from_home_or_as_a_file_address_but_not_as_any_other(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for store in ("~/a.zarr", (tmp_path / "home" / "b c.zarr").as_uri()):
        assert ej.sweep(DECAY, {}, {"k": [0.1]}, 2, store=store, steps_per_day=4)["A"] == pytest.approx(np.exp(-0.2))
    for store in ("memory://a", "s3://bucket/a"):
        with pytest.raises(ej.EpijaxError, match="only local paths"):
            ej.sweep(DECAY, {}, {"k": [0.1]}, 2, store=store)
    assert os.listdir(tmp_path) == ["home"] and sorted(os.listdir(tmp_path / "home")) == ["a.zarr", "b c.zarr"]


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--a=1\n--b=2\n")
    assert with_loop_option(str(tmp_path / "flags")).startswith("--a=1 --b=2 --xla_backend_extra_options=")


@pytest.mark.parametrize(
    "call",
    [
        lambda: ej.simulate(DECAY, {"k": 1}, 10**9),
        lambda: ej.sweep(DECAY, {}, {"k": [1]}, 10**9),
        lambda: ej.sweep(DECAY, {}, {"k": np.ones(10**6)}, 10**6, lambda run: {"A": run["A"]}),
        lambda: ej.designs.grid(**dict.fromkeys("abcdef", range(100))),
        lambda: ej.designs.quasi_random(10**12, a=(0, 1)),
    ],
)
def test_what_cannot_fit_is_refused_at_once(call):
    with pytest.raises(ej.EpijaxError, match="limit"):
        call()

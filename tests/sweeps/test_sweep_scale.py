"""One sweep gives the same result on several devices, on Dask workers, and when it is killed and resumed."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epijax as ej

SWEEP = """
import epijax as ej

def run(**options):
    over = ej.designs.quasi_random(6000, beta=(0.2, 0.5), when=(5, 30))
    change = ej.Change("beta", 0.5, start="when", over=5)
    model = ej.Model(
        lambda t, y, p: {"S -> I": p.beta * y.S * y.I / 1e5, "I ->": 0.2 * y.I}, {"S": 1e5, "I": 10}
    )
    return ej.sweep(model, {}, over, 60, ej.reducers.peak("I"), changes=change, **options)
"""
scope = {}
exec(SWEEP, scope)
run = scope["run"]


@pytest.fixture(scope="module")
def alone():
    return run()


def agree(result, alone):
    assert result["ok"].all()
    xr.testing.assert_allclose(result, alone, rtol=1e-10)


@pytest.mark.slow
def test_four_devices(alone, tmp_path):
    code = f"{SWEEP}\nimport jax, sys\nassert jax.device_count() == 4\nrun(store=sys.argv[1])"
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "s"], env=environment, check=True)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "s", consolidated=False)["I_peak"], alone["I_peak"], rtol=1e-10)


@pytest.mark.slow
def test_a_killed_sweep_resumes_without_redoing_what_was_done(alone, tmp_path):
    store = tmp_path / "s"
    flags = store / "chunk_done" / "c"
    with subprocess.Popen(
        [sys.executable, "-c", f"{SWEEP}\nimport sys\nrun(store=sys.argv[1], chunk=64)", store]
    ) as process:
        while process.poll() is None and not (flags / "10").exists():
            time.sleep(0.005)
        process.kill()
    assert not (flags / "93").exists()
    written = (store / "I_peak" / "c" / "3").stat().st_mtime_ns
    agree(run(store=store), alone)
    assert (store / "I_peak" / "c" / "3").stat().st_mtime_ns == written


@pytest.mark.slow
def test_two_dask_workers_also_when_one_is_killed(alone, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        agree(run(client=client, chunk=64), alone)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        victim, flags, late = next(iter(client.run(os.getpid).values())), tmp_path / "s" / "chunk_done" / "c", []

        def kill_midway():
            deadline = time.monotonic() + 120
            while not (flags / "10").exists() and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            late.append((flags / "93").exists())

        killer = threading.Thread(target=kill_midway)
        killer.start()
        agree(run(client=client, chunk=64, store=tmp_path / "s"), alone)
        killer.join()
        assert late == [False]


def decay(store, rate=1.0, k=(0.1, 0.2), days=3, name="A"):
    model = ej.Model(lambda t, y, p: {"A -> B": rate * p.k * y.A}, {"A": 1.0, "B": 0.0})
    return ej.sweep(model, {}, {"k": k}, days, lambda run: {"kept": run[name][-1]}, store=store)


def test_a_store_of_other_inputs_is_refused_and_left_alone(tmp_path):
    decay(tmp_path / "s")
    for change in ({"rate": 1.001}, {"k": (0.1, 0.3)}, {"days": 4}, {"name": "B"}):
        with pytest.raises(ej.EpijaxError, match="another model, other inputs"):
            decay(tmp_path / "s", **change)
    np.testing.assert_allclose(decay(tmp_path / "s")["kept"], np.exp([-0.3, -0.6]), rtol=1e-6)
    with pytest.raises(ej.EpijaxError, match="not an epijax sweep"):
        decay(tmp_path)


def test_a_store_of_format_1_opens(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("sweep-format-1.zip"), tmp_path)
    stored = xr.open_zarr(tmp_path, consolidated=False)
    assert stored.attrs["epijax_sweep_format_version"] == 1
    np.testing.assert_allclose(stored["kept"], np.exp(-3 * stored["k"]), rtol=1e-6)
    assert stored["chunk_done"].all() and stored["ok"].all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_from_another_version_is_known_by_its_results(version, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"sweep-format-{version}.zip"), tmp_path)
    for change in ({"rate": 1.001}, {"k": (0.1, 0.3)}, {"k": (0.1,)}, {"name": "B"}):
        with pytest.raises(ej.EpijaxError, match="another model, other inputs"):
            decay(tmp_path, **change)
    shutil.rmtree(tmp_path / "chunk_done" / "c")
    np.testing.assert_allclose(decay(tmp_path)["kept"], np.exp([-0.3, -0.6]), rtol=1e-6)
    with pytest.raises(ej.EpijaxError, match="another model, other inputs"):
        decay(tmp_path, rate=1.00001)


def test_a_store_of_another_matrix_is_refused(tmp_path):
    def run(matrix):
        model = ej.Model(lambda t, y, p: {"-> A": p.k * (matrix @ y.A)}, {"A": np.ones(16)})
        return ej.sweep(model, {}, {"k": [0.01]}, 2, steps_per_day=1, store=tmp_path)

    run(np.eye(16))
    with pytest.raises(ej.EpijaxError, match="another model"):
        run(2 * np.eye(16))


@pytest.mark.slow
def test_a_cluster_with_no_workers_says_so_and_its_workers_make_the_plan(alone, monkeypatch):
    from distributed import Client, LocalCluster

    from epijax.sweeps import cluster as waiting, kernel

    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 0.1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        with pytest.raises(ej.EpijaxWarning, match="no workers"):
            run(client=client)
        cluster.scale(1)
        client.wait_for_workers(1)
        for name in ("careful", "fast"):
            monkeypatch.setattr(kernel, name, None)  # The caller solves nothing.
        agree(run(client=client), alone)

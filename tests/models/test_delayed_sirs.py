"""Moreira's model against check values, and against a plain loop that keeps every waiting cohort."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax as ej

N = 210_147_125


def simulate(days=450, start=None, **params):
    return ej.simulate(ej.models.delayed_sirs(), {"N": N, **params}, days, start=start, steps_per_day=1)


def reference(doses, wait, overload_base):
    s, i, dead, waiting, rows = N - 1 / 0.3, 1 / 0.3, 0.0, np.zeros(len(doses)), []
    for day, given in enumerate(doses):
        wave = 1 - np.cos(0.024850418 * day)
        beta = 0.99 * np.exp(-0.096794832 * day) + 0.008715788 * wave + 0.086578529
        slopes = [np.zeros(2)]
        for share in (0, 0.5, 0.5, 1):
            x = np.array([s, i]) + share * slopes[-1]
            slopes.append(np.array([-beta * x[0] / N, beta * x[0] / N - 1 / 12]) * x[1])
        ds, di = np.dot([0, 1, 2, 2, 1], slopes) / 6
        s, i = s + ds, i + di
        deaths = -ds * (0.002525 * wave + 0.005136) * (overload_base + (i / 1.8e6 - 1) ** 2 if i > 1.8e6 else 1)
        dead, waiting[day] = dead + deaths, -ds - di - deaths
        if day >= wait:
            s, waiting[day - wait] = s + waiting[day - wait], 0
        s, waiting = s * (1 - 0.7 * given / N), waiting * (1 - 0.7 * given / N)
        rows.append((s, i, waiting.sum(), dead))
    return np.array(rows)


def test_check_values():
    run, days = simulate(), np.array([150, 300, 450])
    np.testing.assert_allclose(0.3 * np.cumsum(run["S -> I"])[days], [1_521_847, 7_444_969, 15_044_665], rtol=1e-4)
    np.testing.assert_allclose(run["D"][days], [46_950, 178_047, 421_505], rtol=1e-4)


@pytest.mark.parametrize(("wait", "overload_base"), [(180, 1), (45, 0)])
def test_vaccination_thins_every_waiting_cohort(wait, overload_base):
    doses = pd.Series(np.random.default_rng(0).uniform(0, 4e5, 450), pd.date_range("2020-02-26", periods=450))
    doses.iloc[:200] = 0
    run = simulate(start="2020-02-25", doses=doses, immune_days=wait, overload_base=overload_base).to_pandas()
    np.testing.assert_allclose(run[list("SIRD")].iloc[1:], reference(doses, wait, overload_base), rtol=1e-8)
    np.testing.assert_allclose(run[list("SIRDV")].sum(axis=1), N, rtol=1e-12)


@pytest.mark.slow
def test_gradient_through_the_delay_the_jumps_and_the_overload(differences):
    names = ["k1", "k3", "k5", "p1", "capacity", "efficacy"]

    @jax.jit
    def logarithms(x):
        run = simulate(doses=2e4, **dict(zip(names, x, strict=True)))
        return jnp.log(run["D"][-1]) + jnp.log(run["R -> S"][-1])

    x = np.array([0.99, 0.02485, 0.0866, 0.0025, 1.2e6, 0.7])
    gradient = jax.grad(logarithms)(x)
    np.testing.assert_allclose(gradient, differences(logarithms, x, 1e-6), rtol=1e-5)
    assert (gradient != 0).all()

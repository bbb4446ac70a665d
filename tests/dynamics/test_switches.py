"""Switches that a modeller writes in plain JAX: found and stepped to, or else refused a derivative."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal

import epijax as ej

slow = pytest.mark.slow


def area(rate, params=None, days=20, **options):
    """The integral of `rate(t, p)`."""
    return ej.simulate(ej.Model(lambda t, y, p: {"-> A": rate(t, p)}, {"A": 0.0}), params or {}, days, **options)["A"][
        -1
    ]


def window(t, start, width):
    return jnp.where((t >= start) & (t < start + width), 1.0, 0.0)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda t, p: window(t, 10.3, 0.01), 0.01),
        (lambda t, p: window(t % 1, 0.3, 0.002), 0.04),
        (lambda t, p: 1.0 * (jnp.abs(t - 10.3) < 1e-5), 2e-5),
        (lambda t, p: 1.0 * (jnp.sin(2 * jnp.pi * t + 1) > 0.999), 20 * np.arccos(0.999) / np.pi),
        pytest.param(lambda t, p: jax.jit(lambda t: ej.steps(t, [2.6, 2.61], [0, 1, 0]))(t), 0.01, marks=slow),
        pytest.param(lambda t, p: jax.lax.cond((t > 3.1) & (t < 3.11), lambda: 1.0, lambda: 0.0), 0.01, marks=slow),
        pytest.param(lambda t, p: jnp.heaviside(t - 3.1, 1) - jnp.heaviside(t - 3.11, 1), 0.01, marks=slow),
        pytest.param(lambda t, p: 1.0 * (jnp.floor(52 * t) == 161), 1 / 52, marks=slow),
        pytest.param(lambda t, p: jnp.interp(t, np.array([3.1, 3.11, 3.12]), np.array([0, 1, 0])), 0.01, marks=slow),
        pytest.param(lambda t, p: ej.series(100 * t, np.eye(400)[310]), 0.01, marks=slow),
        pytest.param(lambda t, p: jnp.exp(-(((t - 10.31) / 0.005) ** 2)), 0.005 * np.sqrt(np.pi), marks=slow),
    ],
)
def test_a_short_window_is_not_skipped(rate, exact):
    assert area(rate) == pytest.approx(exact, rel=1e-5)


@slow
@pytest.mark.parametrize("options", [{"steps_per_day": 1}, {"solver": diffrax.Tsit5()}])
def test_nor_by_any_other_method(options):
    assert area(lambda t, p: window(t % 1, 0.3, 0.002), **options) == pytest.approx(0.04, rel=1e-6)


@slow
def test_nor_is_a_smooth_pulse_by_an_adaptive_solver_a_sweep_or_a_fit():
    model = ej.Model(lambda t, y, p: {"-> A": p.size * jnp.exp(-(((t - 2.31) / 0.004) ** 2))}, {"A": 0.0})
    each = 0.004 * np.sqrt(np.pi)
    assert ej.simulate(model, {"size": 1}, 4, solver=diffrax.Tsit5())["A"][-1] == pytest.approx(each, rel=1e-5)
    swept = ej.sweep(model, {}, {"size": np.linspace(1, 2, 300)}, 4)
    np.testing.assert_allclose(swept["A"], each * swept["size"], rtol=1e-3)
    data = pd.DataFrame({"a": [0, 0, 3 * each, 3 * each]}, range(1, 5))
    problem = ej.Problem(model, data, {"size": LogNormal(1.0, 1.0)}, {"a": ej.Normal("A", sd=1e-5)})
    assert ej.fit(problem, starts=2).params["size"] == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "params", "exact"),
    [
        (lambda t, p: ej.steps(t / 7, [p.a], [0.5, 0.1]), {"a": 0.5}, lambda a: 2.8 * a + 2),
        (
            lambda t, p: jnp.where(t < p.a, 3, jnp.where(t < p.b, 2, 0)) * t,
            {"a": 4.0, "b": 4.5},
            lambda a, b: a**2 / 2 + b**2,
        ),
        (lambda t, p: (t < p.a) + 2.0 * (t < p.b), {"a": 4.0, "b": 4.0}, lambda a, b: a + 2 * b),
        (lambda t, p: jnp.array([1.0, 2.0]) @ (t < p.a), {"a": np.array([4.0, 4.0])}, lambda a: a[0] + 2 * a[1]),
        (
            lambda t, p: jax.lax.cond(t < 2.3, lambda: p.b, lambda: 1.0 * (t < p.a)),
            {"a": 4.4, "b": 2.0},
            lambda a, b: 2.3 * b + a - 2.3,
        ),
        (lambda t, p: jax.checkpoint(lambda t: 1.0 * (t < p.a))(t), {"a": 4.4}, lambda a: a),
        (lambda t, p: ej.threshold(t, p.a), {"a": 4.4}, lambda a: 20 - a),
        (lambda t, p: 1.0 * (t / p.a < 3), {"a": 1.1}, lambda a: 3 * a),
        (lambda t, p: t * (jnp.abs(t - p.a) < p.b), {"a": 5.3, "b": 0.01}, lambda a, b: 2 * a * b),
        (lambda t, p: t * window(t % 7, p.a, 0.1), {"a": 2.0}, lambda a: 0.1 * (3 * a + 21.15)),
        (lambda t, p: t * ((t - p.a) % 7 < 0.1), {"a": 2.0}, lambda a: 0.1 * (3 * a + 21.15)),
        (lambda t, p: ej.series(t - p.a, [0.0, 1.0, 2.0]), {"a": 2.5}, lambda a: 1 + 2 * (18 - a)),
        (lambda t, p: ej.ramp(2 * t, p.a, 4, initial=0), {"a": 6.6}, lambda a: 20 - a / 2 - 1),
    ],
)
@slow
def test_the_time_of_a_switch_has_its_derivative(rate, params, exact):
    value, gradient = jax.value_and_grad(lambda p: area(rate, p, steps_per_day=1))(params)
    expected, slopes = jax.value_and_grad(lambda p: exact(**p))(params)
    assert value == pytest.approx(float(expected), rel=1e-5)
    for name in params:
        np.testing.assert_allclose(gradient[name], slopes[name], rtol=1e-5)


@slow
def test_a_switch_that_moves_is_followed_in_a_sweep_of_either_precision():
    model = ej.Model(lambda t, y, p: {"-> A": window(t % 7, p.start, p.width)}, {"A": 0.0})
    over = ej.designs.quasi_random(300, start=(0, 6), width=(0.01, 0.5))
    for float32 in (False, True):
        np.testing.assert_allclose(ej.sweep(model, {}, over, 21, float32=float32)["A"], 3 * over["width"], rtol=2e-3)


def test_many_jumps_and_switches_keep_their_days():
    times = np.arange(0.25, 20, 0.5)
    jump = ej.Jump(lambda t, y, p: {"-> B": t}, at=[*times, 3.0, 25.0])
    run = ej.simulate(ej.Model(lambda t, y, p: {"-> A": window(t % 1, 0.1, 0.2)}, {"A": 0, "B": 0}, jumps=jump), {}, 20)
    np.testing.assert_allclose(run["-> A"][1:], 0.2)
    np.testing.assert_allclose(run["-> B"][1:], times.reshape(20, 2).sum(axis=1) + 3 * (np.arange(1, 21) == 3))


def test_a_switch_on_too_fine_a_scale_is_refused():
    with pytest.raises(ej.EpijaxError, match="switches more than"):
        area(lambda t, p: jnp.floor(1e5 * t - p.a), {"a": 0.0})


def cautious(factor):
    def field(t, y, p):
        return {"S -> I": p.beta * factor(t, y, p) * y.S * y.I / 1e5, "I -> R": 0.2 * y.I}

    model = ej.Model(field, {"S": 1e5 - 20, "I": 20, "R": 0})
    return lambda x: ej.simulate(model, {"beta": x[0], "level": x[1]}, 45, steps_per_day=8)["R"][-1]


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, y, p: jnp.where(y.I > p.level, 0.6, 1.0),
        pytest.param(lambda t, y, p: 1 - 0.4 * (y.I / (y.S + y.I) > p.level / 1e5), marks=slow),
        pytest.param(lambda t, y, p: 1 / (1 + jnp.floor(y.I / p.level)), marks=slow),
        pytest.param(lambda t, y, p: jax.lax.cond(y.R > p.level, lambda: 0.6, lambda: 1.0), marks=slow),
        pytest.param(
            lambda t, y, p: jax.lax.fori_loop(1, 3, lambda i, f: f * jnp.where(y.I > i * p.level, 0.8, 1), 1.0),
            marks=slow,
        ),
    ],
)
def test_a_jump_on_the_state_has_no_derivative(factor):
    value, gradient = jax.value_and_grad(cautious(factor))(np.array([0.4, 2000.0]))
    assert np.isfinite(value) and np.isnan(gradient).all()


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, y, p: jnp.where(y.I > p.level, p.level / y.I, 1.0),
        pytest.param(lambda t, y, p: jnp.where(y.I > 1000 * p.level, 0.6, 1.0), marks=slow),
        pytest.param(lambda t, y, p: 1 - (y.I > p.level) * (y.I - p.level) / 1e5, marks=slow),
        pytest.param(lambda t, y, p: jnp.where(y.R > 0, 1.0, 0.0), marks=slow),
    ],
)
def test_a_corner_or_a_level_never_passed_keeps_its_derivative(factor, differences):
    final, x = cautious(factor), np.array([0.4, 2000.0])
    np.testing.assert_allclose(jax.grad(final)(x), differences(final, x), rtol=2e-3)


@slow
def test_a_switch_that_cannot_be_counted_spoils_only_its_own_derivative():
    params = {"period": 7.0, "size": 2.0}
    value, gradient = jax.value_and_grad(lambda p: area(lambda t, p: p.size * t * (t % p.period < 2), p))(params)
    assert value == pytest.approx(96) and gradient["size"] == pytest.approx(48) and np.isnan(gradient["period"])


@slow
def test_analyses_name_the_jump():
    model = ej.Model(lambda t, y, p: {"x": p.k * jnp.where(y.x > 2, 0.5, 1.0)}, {"x": 0.0})
    with pytest.raises(ej.EpijaxError, match="jnp.where"):
        ej.elasticities(model, {"k": 0.7}, 6, "x")


def waning(unit, **options):
    def field(t, y, p):
        infections = unit * p.beta * y.S * y.I / 1e5
        return {"S -> I": infections, "I -> R": unit * 0.2 * y.I, "R -> S": ej.delayed(y, "I -> R", 50 / unit)}

    return ej.Model(field, {"S": 1e5 - 20, "I": 20, "R": 0}, **options)


@slow
def test_a_past_that_is_too_coarse_is_refined_or_flagged():
    exact = float(ej.simulate(waning(1), {"beta": 0.4}, 200)["R"][-1])
    assert ej.simulate(waning(100), {"beta": 0.4}, 2)["R"][-1] == pytest.approx(exact, rel=1e-4)
    assert not jax.jit(lambda beta: ej.simulate(waning(100), {"beta": beta}, 2).ok)(0.4)
    with pytest.warns(ej.EpijaxWarning, match="past_points"):
        assert not ej.sweep(waning(100), {}, {"beta": [0.4]}, 2)["ok"].any()
    assert ej.sweep(waning(100, past_points=256), {}, {"beta": [0.4]}, 2)["R"] == pytest.approx(exact, rel=1e-4)

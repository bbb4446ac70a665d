"""Rates, thresholds, delays and jumps, each against a closed form and against finite differences."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax as ej


def growth(rate, **options):
    return ej.Model(lambda t, y, p: {"x": rate(t, p) * y.x}, initial={"x": 1.0}, **options)


STEP = growth(lambda t, p: ej.steps(t, [p.when], [0.3, -0.1]))


@pytest.mark.parametrize("options", [{}, {"steps_per_day": 4}, {"solver": diffrax.Tsit5()}])
@pytest.mark.slow
def test_the_time_of_a_switch_has_the_right_gradient(options):
    def final(when):
        return ej.simulate(STEP, {"when": when}, days=10, **options)["x"][-1]

    both = jax.jit(jax.value_and_grad(final))
    for when in (4.37, 4.0, 0.5):
        exact = np.exp(0.3 * when - 0.1 * (10 - when))
        assert both(when) == pytest.approx((exact, 0.4 * exact), rel=1e-5)
    assert both(12.0) == pytest.approx((np.exp(3), 0), rel=1e-5)


def test_switches_that_coincide_or_use_shifted_time_keep_their_own_gradients():
    model = growth(lambda t, p: ej.steps(t, [p.a], [0.3, 0]) + ej.steps(t - p.b, [1], [0.1, 0]) + ej.ramp(t, 4, 2) - 1)
    gradient = jax.grad(lambda p: jnp.log(ej.simulate(model, p, days=8)["x"][-1]))({"a": 4.0, "b": 3.0})
    assert gradient == pytest.approx({"a": 0.3, "b": 0.1}, rel=1e-5)


@pytest.mark.parametrize("duration", [0.0, 0.2, 3.3])
def test_ramp(duration):
    model = growth(lambda t, p: 0.4 * ej.ramp(t, p.start, p.duration, to=p.to))
    params = {"start": 2.6, "duration": duration, "to": 0.25}
    value, gradient = jax.value_and_grad(lambda p: jnp.log(ej.simulate(model, p, days=9)["x"][-1]))(params)
    middle = 2.6 + duration / 2
    assert value == pytest.approx(0.4 * middle + 0.1 * (9 - middle), rel=1e-5)
    assert (gradient["start"], gradient["to"]) == pytest.approx((0.3, 0.4 * (9 - middle)), rel=1e-5)


def test_a_function_makes_any_parameter_vary():
    params = {"k": lambda t, p: ej.series(t, p.daily), "daily": [0.1, 0.5, -0.2]}
    run = ej.simulate(growth(lambda t, p: p.k), params, days=4)
    np.testing.assert_allclose(np.log(run["x"]), [0, 0.1, 0.6, 0.4, 0.2], atol=1e-6)


def test_random_walk_is_geometric_between_knots_and_flat_after():
    values = ej.random_walk(jnp.array([0, 3.5, 7, 14, 30]), [0.2, -0.6])
    np.testing.assert_allclose(np.log(values), [0, 0.1, 0.2, -0.4, -0.4], atol=1e-12)


def test_a_switch_inside_a_transformation_is_found():
    model = growth(lambda t, p: jax.jit(lambda t: ej.steps(t, [2.6], [0.3, 0]))(t))
    assert ej.simulate(model, {}, days=4)["x"][-1] == pytest.approx(np.exp(0.78), rel=1e-6)


CAPPED = ej.Model(lambda t, y, p: {"x": ej.staircase(y.x, [p.cap], [p.k, 0.1], width=p.width) * y.x}, {"x": 1.0})


def test_the_smooth_threshold_converges_to_the_exact_one():
    exact = 5 * np.exp(0.1 * (10 - np.log(5) / 0.5))
    errors = [
        abs(ej.simulate(CAPPED, {"cap": 5, "k": 0.5, "width": w}, 10)["x"][-1] / exact - 1) for w in (0.3, 0.03, 0)
    ]
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert errors[2] < 1e-4


def test_gradient_through_a_threshold(differences):
    def final(x, width=0.2):
        return ej.simulate(CAPPED, {"cap": x[0], "k": x[1], "width": width}, 10, steps_per_day=16)["x"][-1]

    x = np.array([5, 0.5])
    np.testing.assert_allclose(jax.grad(final)(x), differences(final, x), rtol=1e-6)
    assert np.isnan(jax.grad(final)(x, 0.0)).all()


LAGGED = ej.Model(lambda t, y, p: {"x": -p.k * ej.delayed(y, "x", p.lag)}, initial={"x": 1.0})


@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Tsit5()}])
@pytest.mark.parametrize("lag", [1.0, 2.37])
def test_delay_matches_the_method_of_steps(lag, options):
    def exact(t):
        return sum((-0.3 * (t - (n - 1) * lag)) ** n / math.factorial(n) for n in range(int(t / lag) + 2))

    run = ej.simulate(LAGGED, {"k": 0.3, "lag": lag}, days=10, **options)
    np.testing.assert_allclose(run["x"], [exact(t) for t in range(11)], atol=1e-5)


@pytest.mark.slow
def test_gradient_through_a_delay(differences):
    def final(x):
        return ej.simulate(LAGGED, {"k": x[0], "lag": x[1]}, days=10, steps_per_day=8)["x"][-1]

    x = np.array([0.3, 2.37])
    np.testing.assert_allclose(jax.grad(final)(x), differences(final, x), rtol=1e-5)


def test_a_delayed_flow_returns_exactly_what_left():
    model = ej.Model(lambda t, y, p: {"A -> B": 0.2 * y.A, "B -> A": ej.delayed(y, "A -> B", 5)}, {"A": 100, "B": 0})
    run = ej.simulate(model, {}, days=20)
    np.testing.assert_allclose(run["B -> A"], np.concatenate([np.zeros(5), run["A -> B"][:-5]]), rtol=1e-6, atol=1e-9)


def test_a_delay_too_short_to_resolve_fails():
    with pytest.raises(ej.EpijaxError, match="delay shorter"):
        ej.simulate(LAGGED, {"k": 0.3, "lag": 0.01}, days=10)


PULSED = ej.Model(
    lambda t, y, p: {"A ->": 0.2 * y.A},
    initial={"A": 1.0},
    jumps=[ej.Jump(lambda t, y, p: {"-> A": p.dose}, at=lambda p: [p.when, 50.0])],
)


@pytest.mark.parametrize("when", [3.0, 3.4])
def test_jump(when):
    params = {"dose": 2.0, "when": when}
    run, t = ej.simulate(PULSED, params, days=8), np.arange(9)
    np.testing.assert_allclose(run["A"], np.exp(-0.2 * t) + 2 * (t >= when) * np.exp(-0.2 * (t - when)), rtol=1e-6)
    np.testing.assert_allclose(run["-> A"], 2 * (t == np.ceil(when)))
    gradient = jax.grad(lambda p: ej.simulate(PULSED, p, days=8)["A"][-1])(params)
    left = np.exp(-0.2 * (8 - when))
    assert gradient == pytest.approx({"dose": left, "when": 0.4 * left}, rel=1e-5)


def test_a_daily_jump_acts_once_a_day_whatever_the_switches():
    model = growth(lambda t, p: ej.steps(t, [1.5, 2], [0, 0, 0]), jumps=[ej.Jump(lambda t, y, p: {"x": t})])
    np.testing.assert_allclose(ej.simulate(model, {}, days=4)["x"], [1, 2, 4, 7, 11])


def test_a_daily_jump_reads_the_series_of_the_day_that_it_ends():
    model = ej.Model(lambda t, y, p: {"x": 0.0}, {"x": 0.0}, jumps=[ej.Jump(lambda t, y, p: {"-> x": p.doses})])
    doses = pd.Series([5.0, 7.0, 2.0], pd.date_range("2021-02-01", periods=3))
    run = ej.simulate(model, {"doses": doses}, days=3, start="2021-01-31").to_pandas()
    np.testing.assert_allclose(run.loc[doses.index, "-> x"], doses)


def test_an_observations_parameter_is_not_taken_for_a_misspelt_default():
    model = growth(lambda t, p: p.recovered0, defaults={"recovered0": 0.0})
    assert ej.simulate(model, {"recovered_sd": 3.0}, days=2, steps_per_day=1)["x"][-1] == 1
    with pytest.raises(ej.EpijaxError, match="Did you mean 'recovered0'"):
        ej.simulate(model, {"recovered_0": 3.0}, days=2)

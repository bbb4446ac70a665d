"""A change reaches every use of its parameter, and every way of running a model flags negative people."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal

import epijax as ej

slow = pytest.mark.slow
CAMPAIGN = ej.Model(
    lambda t, y, p: {"x": 0.0},
    {"x": 0.0, "V": 0.0},
    jumps=ej.Jump(lambda t, y, p: {"-> V": p.cover, "x": t}, at=lambda p: [p.when]),
)


def test_a_jump_happens_when_the_clock_reaches_its_changed_time():
    over = {"f": [0.5, 2, 0.5, 0.5, 1, 5], "start": [0, 0, 15, 25, 0, 0]}
    swept = ej.sweep(
        CAMPAIGN, {"when": 20, "cover": 1}, over, 50, changes=ej.Change("when", "f", start="start"), steps_per_day=1
    )
    # Earlier; later; as soon as it can be; too late to change; unchanged; and past the end.
    np.testing.assert_allclose(swept["x"], [10, 40, 15, 20, 20, 0], atol=1e-5)
    assert swept["V"].to_numpy().tolist() == [1, 1, 1, 1, 1, 0]


def test_a_change_reaches_a_jump_on_its_first_day_and_not_on_the_day_that_it_ends():
    over = {"start": [20, 21, 10, 10], "lasting": [5, 5, 10, 11]}
    change = ej.Change("cover", 2, start="start", lasting="lasting")
    swept = ej.sweep(CAMPAIGN, {"when": 20, "cover": 1}, over, 30, changes=change, steps_per_day=1)
    np.testing.assert_allclose(swept["V"], [2, 1, 1, 2])


@slow
@pytest.mark.parametrize("rate", [lambda t, p: ej.steps(t, [p.when], [1, 0]), lambda t, p: jnp.where(t < p.when, 1, 0)])
def test_a_change_moves_a_switch(rate):
    model = ej.Model(lambda t, y, p: {"-> A": rate(t, p)}, {"A": 0})
    swept = ej.sweep(
        model, {"when": 20.6}, {"f": [0.5, 1.5]}, 40, changes=ej.Change("when", "f", start=3), steps_per_day=1
    )
    np.testing.assert_allclose(swept["A"], [10.3, 30.9], rtol=1e-6)


@slow
def test_a_planned_time_that_drifts_has_its_derivative():
    def happened(x):
        params = {"cover": 1, "x": x, "when": lambda t, p: p.x + 0.5 * t}
        return ej.simulate(CAMPAIGN, params, 30, steps_per_day=1)["x"][-1]

    assert jax.value_and_grad(happened)(4.2) == pytest.approx((8.4, 2))


DRAINED = ej.Model(lambda t, y, p: {"S -> V": p.doses, "S -> R": p.sign * 1e-3 * y.S}, {"S": 100.0, "V": 0, "R": 0})


@pytest.mark.parametrize(
    ("count", "options"),
    [(3, {}), pytest.param(600, {}, marks=slow), pytest.param(3, {"steps_per_day": 1}, marks=slow)],
)
def test_a_sweep_flags_negative_people_that_reduce_never_reads(count, options):
    doses, sign = np.ones(count), np.ones(count)
    doses[1], sign[2] = 20, -1
    with pytest.warns(ej.EpijaxWarning, match="2 have a compartment that goes negative"):
        swept = ej.sweep(DRAINED, {}, {"doses": doses, "sign": sign}, 10, lambda run: {"V": run["V"][-1]}, **options)
    assert np.flatnonzero(~swept["ok"]).tolist() == [1, 2] and swept.attrs["negative"] == 2
    np.testing.assert_allclose(swept["V"], 10 * doses)


def test_so_does_ok_under_vmap():
    runs = jax.vmap(lambda doses: ej.simulate(DRAINED, {"doses": doses, "sign": 1}, 10))(jnp.array([1.0, 20.0]))
    assert runs.ok.tolist() == [True, False] and runs["V"][1, -1] == pytest.approx(200)


@slow
def test_so_do_fit_sample_and_forecast():
    model = ej.Model(lambda t, y, p: {"S -> V": p.doses, "X -> V": 0.0}, {"S": 500.0, "V": 0, "X": 1e6})

    def problem(days):
        data = pd.DataFrame({"n": 100.0}, range(1, days + 1))
        return ej.Problem(model, data, {"doses": LogNormal(4.6, 0.1)}, {"n": ej.Poisson("S -> V")})

    with pytest.warns(ej.EpijaxWarning, match="S is negative on day"):
        assert not ej.fit(problem(7), starts=2).converged
    with pytest.warns(ej.EpijaxWarning, match="S is negative on day"):
        assert not ej.sample(problem(7)).converged
    fitted = ej.fit(problem(3), starts=2)
    with pytest.warns(ej.EpijaxWarning, match="S is negative on day 6"):
        ej.forecast(fitted, 4, draws=32)
    with pytest.raises(ej.EpijaxError, match="S is negative on day 6"):
        ej.forecast(fitted, 40, draws=32)


def test_a_small_compartment_is_judged_by_its_own_size():
    model = ej.Model(lambda t, y, p: {"S -> R": 0.1 * y.S, "H -> R": 3.0}, {"S": 1e8, "H": 5, "R": 0})
    with pytest.warns(ej.EpijaxWarning, match="H is negative on day 2"):
        assert not ej.simulate(model, {}, 8).ok

"""The scaled SIR, and the study's example of stability, against values from an independent implementation."""

import diffrax
import jax
import numpy as np
import pytest

import epijax as ej

VARGINHA = {"a": 0.3762, "b": 0.3202, "f": 135_558}


def simulate(params):
    return ej.simulate(ej.models.scaled_sir(), params, 250, solver=diffrax.Heun(), steps_per_day=5)


@pytest.mark.parametrize(
    ("a", "b", "f", "peak", "infected"),
    [
        (3.6018, 3.5644, 12_252_023, 211, 206_172),
        (4.3286, 4.2906, 2_512_070, 156, 42_874),
        (0.3762, 0.3202, 135_558, 158, 37_949),
    ],
)
def test_check_values(a, b, f, peak, infected):
    run = simulate({"a": a, "b": b, "f": f})
    assert run["I"].argmax() == peak
    assert f * run["S -> I"].sum() == pytest.approx(infected, rel=1e-4)


def test_deaths_follow_the_death_curve():
    run = simulate({**VARGINHA, "D0": 0.004, "k": 6.0})
    np.testing.assert_allclose(run["D"], 0.004 * (1 - np.exp(-6 * (run["R"] + run["D"]))), rtol=1e-5)


@pytest.mark.slow
def test_surges_reset_the_susceptible_and_re_follows():
    params = {**VARGINHA, "surge_days": [150, 200], "surge_level": 0.95}
    run = simulate(params)
    np.testing.assert_allclose(run["S"][np.array([150, 200])], 0.95)
    assert np.flatnonzero(run["-> S"]).tolist() == [150, 200]
    np.testing.assert_allclose(ej.rt(ej.models.scaled_sir(), params, run), 0.3762 * run["S"] / 0.3202, rtol=1e-9)


@pytest.mark.slow
def test_gradient_through_a_surge(differences):
    @jax.jit
    def removed(x):
        return simulate({**VARGINHA, "a": x[0], "surge_days": x[1], "surge_level": x[2]})["R"][-1]

    x = np.array([0.3762, 170.3, 0.95])
    np.testing.assert_allclose(jax.grad(removed)(x), differences(removed, x), rtol=1e-5)


@pytest.mark.slow
def test_the_sir_with_births_spirals_into_its_endemic_state():
    mu, gamma = 1 / (70 * 365), 1 / 7
    params = {"N": 1.0, "I0": 1e-6, "beta": 5 * (gamma + mu), "gamma": gamma, "mu": mu}

    def field(t, y, p):  # As the study writes it: births are constant, so the population's own decay is an eigenvalue.
        deaths = {f"{name} ->": p.mu * y[name] for name in "SIR"}
        return {"-> S": p.mu * p.N, "S -> I": p.beta * y.S * y.I, "I -> R": p.gamma * y.I, **deaths}

    model = ej.Model(field, {"S": 1 - 1e-6, "I": 1e-6, "R": 0.0})
    healthy, endemic = ej.equilibria(model, params)
    assert ej.r0(model, params) == pytest.approx(5)
    assert (healthy.stable, endemic.stable) == (False, True)
    assert endemic.eigenvalues[0] == pytest.approx(-mu, rel=1e-4)
    np.testing.assert_allclose(endemic.eigenvalues[1:].real, -9.785e-5, rtol=1e-4)
    np.testing.assert_allclose(np.sort(endemic.eigenvalues[1:].imag), [-0.0047288, 0.0047288], rtol=1e-4)
    assert endemic.period == pytest.approx(1_328.7, rel=1e-4)
    assert ej.equilibria(ej.models.sir(births=True), params)[1].period == pytest.approx(1_328.7, rel=1e-4)

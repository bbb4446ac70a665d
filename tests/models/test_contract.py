"""What every textbook model must satisfy."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

P = {"N": 1e4, "I0": 10.0, "beta": 0.6, "gamma": 0.2, "sigma": 0.3, "omega": 0.05, "fatality": 0.1, "mu": 0.01}
NAMES = ["sir", "sis", "sirs", "seir", "seird"]
EVERY = pytest.mark.parametrize(("name", "births"), [(name, births) for name in NAMES for births in (False, True)])


def reference(name, births, birth_rate):
    """The five models as one system on S, E, I, R, D, written apart from the package."""
    mu, nu = (P["mu"], birth_rate) if births else (0, 0)
    omega, fatality = P["omega"] * (name == "sirs"), P["fatality"] * (name == "seird")

    def field(t, y):
        s, e, i, r, _ = y
        n = y[:4].sum() if births else P["N"]
        new, out = P["beta"] * s * i / n, P["gamma"] * i
        onset = P["sigma"] * e if "e" in name else new
        back = out * (name == "sis")
        return [
            nu * n - new + back + omega * r - mu * s,
            new - onset - mu * e,
            onset - out - mu * i,
            (1 - fatality) * out - back - omega * r - mu * r,
            fatality * out,
        ]

    first = [P["N"] - P["I0"], 0, P["I0"], 0, 0]
    return dict(
        zip("SEIRD", solve_ivp(field, (0, 80), first, "DOP853", range(81), rtol=1e-12, atol=1e-12).y, strict=True)
    )


@EVERY
@pytest.mark.slow
def test_matches_scipy_and_its_flows_account_for_every_change(name, births):
    run = ej.simulate(getattr(ej.models, name)(births=births), {**P, "nu": 0.015}, days=80)
    exact = reference(name, births, 0.015)
    for letter in set(name.upper()):
        np.testing.assert_allclose(run[letter], exact[letter], rtol=1e-5)
        net = sum(run[key] * (key.endswith(letter) - key.startswith(letter)) for key in run if "->" in key)
        np.testing.assert_allclose(np.diff(run[letter]), net[1:], atol=1e-8)


@EVERY
@pytest.mark.slow
def test_r0_has_its_closed_form(name, births):
    mu = P["mu"] * births
    exact = P["beta"] / (P["gamma"] + mu) * (P["sigma"] / (P["sigma"] + mu) if "e" in name else 1)
    assert ej.r0(getattr(ej.models, name)(births=births), P) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_gradient(name, differences):
    def infectious(x):
        params = {**P, "beta": x[0], "gamma": x[1], "mu": x[2]}
        return ej.simulate(getattr(ej.models, name)(births=True), params, days=30, steps_per_day=2)["I"][-1]

    x = np.array([0.6, 0.2, 0.01])
    np.testing.assert_allclose(jax.grad(infectious)(x), differences(infectious, x), rtol=1e-6)

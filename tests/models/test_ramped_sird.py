"""The ramped SIRD against values from an independent implementation."""

import jax
import numpy as np
import pytest

import epijax as ej

MINAS = {"b": 0.22, "r": 0.52, "ti": 38.16, "delta": 5.11, "theta": 0.089, "m": 0.01, "N": 21_168_791}
MINAS |= {"tau1": 6.57, "tau2": 38.65, "tau3": 8.15}


def simulate(days=150, **changes):
    return ej.simulate(ej.models.ramped_sird(), {**MINAS, **changes}, days)


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        (30, (1_090.855, 1.5654, 141.023)),
        (90, (55_739.99, 246.213, 11_871.45)),
        (150, (742_521.9, 3_927.905, 176_330.9)),
    ],
)
def test_check_values(day, expected):
    _, i, r, d = (simulate()[name][day] for name in "SIRD")
    np.testing.assert_allclose([i, d, 0.089 * (i + r) + d], expected, rtol=1e-4)


def test_day_zero_is_as_reported():
    s, i, r, d = (float(simulate(C0=500, D0=20, recovered0=130)[name][0]) for name in "SIRD")
    assert (0.089 * (i + r) + d, 0.089 * r, d, s + i + r + d) == pytest.approx((500, 130, 20, MINAS["N"]))


def test_four_parameters_act_through_two_rates():
    dying, recovering = 0.01 / (6.57 + 38.65), 0.99 / (6.57 + 8.15)
    other = simulate(m=0.02, tau1=3.0, tau2=0.02 / dying - 3, tau3=0.98 / recovering - 3)
    np.testing.assert_allclose(other["D"], simulate()["D"], rtol=1e-9)


@pytest.mark.slow
def test_gradient_through_the_ramp(differences):
    def dead(x):
        params = {**MINAS, "ti": x[0], "delta": x[1], "r": x[2], "theta": x[3]}
        return ej.simulate(ej.models.ramped_sird(), params, 60, steps_per_day=1)["D"][-1]

    x = np.array([38.16, 5.11, 0.52, 0.089])
    np.testing.assert_allclose(jax.grad(dead)(x), differences(dead, x), rtol=1e-6)

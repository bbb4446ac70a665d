"""The hospital-feedback model against values from an independent implementation."""

import jax
import numpy as np
import pytest

import epijax as ej

CITY = {"N": 573_285}


def simulate(**changes):
    return ej.simulate(ej.models.hospital_feedback(), {**CITY, **changes}, 260)


@pytest.fixture(scope="module")
def exact():
    return simulate()


@pytest.mark.slow
def test_check_values(exact):
    expected = [(569_688.9, 54.70, 28.39), (547_700.6, 195.38, 337.30), (518_772.5, 197.16, 836.24)]
    np.testing.assert_allclose(exact.to_pandas().loc[[60, 150, 260], ["S", "IH", "D"]], expected, rtol=1e-3)
    assert exact["D"][215] == pytest.approx(632, rel=1e-3)


@pytest.mark.parametrize(("step", "expected"), list(enumerate([4.13325, 1.72075, 1.59916, 1.41774, 0.5145])))
@pytest.mark.slow
def test_r0_on_each_step(step, expected):
    model = ej.models.hospital_feedback()
    assert ej.r0(model, {**CITY, "levels": [model.defaults["levels"][step]] * 5}) == pytest.approx(expected, rel=1e-4)


def test_the_smooth_staircase_converges_to_the_exact_one(exact):
    errors = [np.abs(simulate(width=width)["IH"] - exact["IH"]).max() / 195 for width in (0.02, 0.002, 0.0002)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 1e-2


@pytest.mark.slow
def test_gradient_through_the_staircase(differences):
    def dead(x):
        params = {**CITY, "beds": x[0], "levels": x[1:6], "eta": x[6], "width": 0.02}
        return ej.simulate(ej.models.hospital_feedback(), params, 160, steps_per_day=2)["D"][-1]

    x = np.array([195, 0.1875, 0.0625, 0.0562, 0.0468, 0.01, 0.5])
    np.testing.assert_allclose(jax.grad(dead)(x), differences(dead, x), rtol=1e-5)

"""Moves within an array, and stages, against matrix exponentials and Erlang's distribution."""

import numpy as np
import pytest
from scipy import linalg, stats

import epijax as ej

RNG = np.random.default_rng(0)
TRAVEL, AGEING = RNG.uniform(0, 0.3, (3, 3)), np.array([0.1, 0.0])


def after(rates, days):
    return linalg.expm(days * (rates - np.diag(rates.sum(axis=1))))


def test_a_move_goes_from_row_to_column():
    first = np.array([5.0, 1.0, 0.0])
    run = ej.simulate(ej.Model(lambda t, y, p: {"I -> I": y.I[:, None] * TRAVEL}, {"I": first}), {}, 6)
    np.testing.assert_allclose(run["I"][-1], first @ after(TRAVEL, 6), rtol=1e-6)
    moved = run["I -> I"].sum(axis=0)
    np.testing.assert_allclose(moved.sum(axis=0) - moved.sum(axis=1), run["I"][-1] - first, rtol=1e-9)
    assert run.to_pandas().shape == (7, 12) and run.to_xarray()["I -> I"].shape == (7, 3, 3)


def test_moves_along_two_axes():
    def field(t, y, p):
        return {
            "I -> I along age": ej.onward(y.I * AGEING[:, None]),
            "I -> I along place": y.I[..., None] * TRAVEL[None],
        }

    first = RNG.uniform(0, 1, (2, 3))
    run = ej.simulate(ej.Model(field, {"I": first}, strata={"age": "yo", "place": "abc"}), {}, 6)
    np.testing.assert_allclose(run["I"][-1], after(np.diag(AGEING[:1], 1), 6).T @ first @ after(TRAVEL, 6), rtol=1e-6)


@pytest.mark.parametrize(
    ("key", "shape", "message"),
    [
        ("I -> I", (2, 3, 3), "along age"),
        ("I -> I along 0", (2, 3), "last axis"),
        ("I -> I along ag", (2, 3, 2), "'age'"),
    ],
)
def test_mistakes(key, shape, message):
    model = ej.Model(
        lambda t, y, p: {key: np.ones(shape)}, {"I": np.ones((2, 3))}, strata={"age": "yo", "place": "abc"}
    )
    with pytest.raises(ej.EpijaxError, match=message):
        ej.simulate(model, {}, 1)


def test_stages_wait_an_erlang_time():
    ill = ej.Stages("I", 4)
    run = ej.simulate(ej.Model(lambda t, y, p: ill.flows(y, 5.0, to="R"), {**ill.initial(1.0), "R": 0}), {}, 12)
    np.testing.assert_allclose(ill.total(run), stats.gamma.sf(np.arange(13), 4, scale=5 / 4), rtol=1e-5)

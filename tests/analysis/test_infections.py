"""R0 counts infections, and not travel, ageing, stages or shedding; nor does it take draws for strata."""

import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej

BETA, TRAVEL = np.array([0.5, 0.2, 0.3]), np.random.default_rng(0).uniform(0, 0.2, (3, 3))
TOWNS = {"S": np.ones(3), "I": np.zeros(3), "R": 0}


def local(y):
    return {"S -> I": BETA * y.S * y.I, "I -> R": 0.2 * y.I}


def radius(moves):
    leaving = np.diag(0.2 + moves.sum(axis=1)) - moves.T
    return np.abs(np.linalg.eigvals(np.diag(BETA) @ np.linalg.inv(leaving))).max()


@pytest.mark.parametrize(
    ("more", "moves"),
    [
        (lambda y: {"I -> I": y.I[:, None] * TRAVEL}, TRAVEL),
        (lambda y: {"I ->": y.I * TRAVEL.sum(axis=1), "-> I": y.I @ TRAVEL}, TRAVEL),
        (lambda y: {"-> I": y.I @ TRAVEL - y.I * TRAVEL.sum(axis=1)}, TRAVEL),
        (lambda y: {"I -> I": ej.onward(0.1 * y.I)}, 0.1 * np.eye(3, k=1)),
    ],
)
def test_travel_and_ageing(more, moves):
    assert ej.r0(ej.Model(lambda t, y, p: {**local(y), **more(y)}, TOWNS), {}) == pytest.approx(radius(moves))


def test_an_inflow_that_may_be_either_is_asked_about():
    model = ej.Model(lambda t, y, p: {**local(y), "I ->": 0.3 * y.I, "-> I": 0.1 * y.I[::-1]}, TOWNS)
    with pytest.raises(ej.EpijaxError, match="infections="):
        ej.r0(model, {})
    as_moves = np.diag(BETA) @ np.linalg.inv(0.5 * np.eye(3) - 0.1 * np.eye(3)[::-1])
    assert ej.r0(model, {}, infections=["S -> I"]) == pytest.approx(np.abs(np.linalg.eigvals(as_moves)).max())


def test_infected_births_still_count():
    model = ej.Model(
        lambda t, y, p: {"S -> I": 0.4 * y.S * y.I, "-> I": 0.05 * y.I, "I ->": 0.2 * y.I}, {"S": 1, "I": 0}
    )
    assert ej.r0(model, {}) == pytest.approx(0.45 / 0.2)


def test_stages_with_ages():
    latent, ill = ej.Stages("E", 2), ej.Stages("I", 3)
    contacts = np.array([[0.3, 0.1], [0.2, 0.1]])

    def field(t, y, p):
        new = {f"S -> {latent.first}": y.S * (contacts @ ill.total(y))}
        return {**new, **latent.flows(y, 3, to=ill.first), **ill.flows(y, 5, to="R")}

    model = ej.Model(field, {"S": 1, **latent.initial(), **ill.initial(), "R": 0}, strata={"age": "yo"})
    assert ej.r0(model, {}) == pytest.approx(5 * np.linalg.eigvals(contacts).max())


@pytest.mark.parametrize(
    "water", [lambda y: {"-> B": 10 * y.I, "B ->": 0.5 * y.B}, lambda y: {"B": 10 * y.I - 0.5 * y.B}]
)
@pytest.mark.parametrize("direct", [0.0, 0.1])
@pytest.mark.slow
def test_infection_through_water(water, direct):
    def field(t, y, p):
        return {"S -> I": y.S * (0.02 * y.B / (1 + y.B) + direct * y.I), "I -> R": 0.2 * y.I, **water(y)}

    model = ej.Model(field, {"S": 1, "I": 0, "R": 0, "B": 0})
    assert ej.r0(model, {}) == pytest.approx(2 + direct / 0.2)
    with pytest.raises(ej.EpijaxError, match="B carries the infection"):
        ej.r0(model, {}, ["I"])


SIR, KNOWN = ej.models.sir(), {"N": 1e5, "I0": 20, "gamma": 0.2}
DRAWS = np.random.default_rng(0).normal(0.4, 0.02, (2, 5))


def test_r0_of_draws_is_not_their_maximum():
    with pytest.raises(ej.EpijaxError, match="by_stratum=True"):
        ej.r0(SIR, {**KNOWN, "beta": DRAWS[0]})
    np.testing.assert_allclose(ej.r0(SIR, {**KNOWN, "beta": DRAWS[0]}, by_stratum=True), DRAWS[0] / 0.2)
    with pytest.warns(ej.EpijaxWarning, match="copy of the whole population"):
        ej.r0(SIR, {**KNOWN, "beta": DRAWS[0], "I0": 50 * DRAWS[1]})


def test_unlabelled_strata_that_meet_are_strata():
    model = ej.Model(lambda t, y, p: {"S -> I": p.beta * y.S * jnp.mean(y.I), "I ->": 0.2 * y.I}, {"S": 1, "I": 0})
    assert ej.r0(model, {"beta": DRAWS[0]}) == pytest.approx(DRAWS[0].mean() / 0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ej.sweep(SIR, KNOWN, {"gamma": [0.2]}, 5, posterior={"beta": DRAWS, "I0": DRAWS}), "chain, draw"),
        (lambda: ej.sweep(SIR, KNOWN, {"beta": DRAWS}, 5, ej.reducers.peak("I")), "added together"),
        (lambda: ej.elasticities(SIR, {**KNOWN, "beta": DRAWS}, 5, "I"), "added together"),
        (
            lambda: ej.Problem(
                SIR, ej.datasets.boarding_school(), {**KNOWN, "beta": DRAWS[0]}, {"in_bed": ej.Poisson("I")}
            ),
            "their sum",
        ),
    ],
)
def test_draws_are_never_added_up(call, message):
    with pytest.raises(ej.EpijaxError, match=message):
        call()


def test_samples_that_name_their_chains_are_joined():
    import xarray as xr

    samples = xr.Dataset({"k": (("draw", "chain"), DRAWS.T)})
    swept = ej.sweep(
        ej.Model(lambda t, y, p: {"-> A": p.k * p.f}, {"A": 0}), {}, {"f": [1]}, 1, posterior=samples, steps_per_day=1
    )
    np.testing.assert_allclose(swept["A"][0], DRAWS.ravel())


def sir(y):
    return {"S -> I": 0.5 * y.S * y.I, "I -> R": 0.2 * y.I}


def born_immune(y):
    return {**sir(y), "-> S": 0.004, "-> R": 0.006, **{f"{name} -> D": 0.01 * y[name] for name in "SIR"}}


def two_towns(y):
    travel = {"I ->": 0.1 * y.I, "-> D": 0.1 * y.I, "D ->": 0.1 * y.D, "-> I": 0.1 * y.D}
    return {**sir(y), "S -> D": 0.5 * y.S * y.D, "D -> R": 0.2 * y.D, **travel}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "exact"),
    [
        (lambda t, y: {**sir(y), "S -> I": 0.5 * y.S * jnp.maximum(y.I, 0)}, 2.5),
        (lambda t, y: {**sir(y), "I -> D": jnp.where(y.I > 0, 0.05 * y.I, 0)}, 2),
        (lambda t, y: born_immune(y), 0.2 / 0.21),
        (lambda t, y: {**sir(y), "S -> D": jnp.where(t > 30, 0.9, 0) * y.S * y.D, "D -> R": 0.2 * y.D}, 4.5),
        (lambda t, y: {**sir(y), "S -> I": 0.5 * y.S * (y.I + 1e-4)}, 2.5),
        (lambda t, y: two_towns(y), 2.5),
        (
            lambda t, y: {
                "S -> I": 0.005 * y.S * y.D,
                "I -> R": 0.2 * y.I,
                "-> D": 10 * y.I + 0.05 * y.D,
                "D ->": 0.15 * y.D,
            },
            2.5,
        ),
    ],
)
def test_guards_counters_late_routes_and_imports(field, exact):
    model = ej.Model(lambda t, y, p: field(t, y), {"S": 1, "I": 0, "R": 0, "D": 0})
    assert ej.r0(model, {}, t=50.0) == pytest.approx(exact, rel=1e-6)


def test_a_power_of_the_infectious_below_one_has_no_r0():
    model = ej.Model(lambda t, y, p: {**sir(y), "S -> I": y.S * y.I**0.97}, {"S": 1, "I": 0, "R": 0})
    with pytest.raises(ej.EpijaxError, match="in proportion"):
        ej.r0(model, {})


def test_unlabelled_strata_that_meet_only_later_are_strata():
    def field(t, y, p):
        return {"S -> I": p.beta * y.S * (y.I + jnp.where(t > 30, 0.1, 0) * y.I.sum()), "I ->": 0.2 * y.I}

    beta = np.array([0.3, 0.4])
    exact = np.linalg.eigvals(beta[:, None] * (np.eye(2) + 0.1) / 0.2).max()
    assert ej.r0(ej.Model(field, {"S": 1, "I": 0}), {"beta": beta}, t=50.0) == pytest.approx(exact)

"""The past that delays read: its table against plain indexing, and its derivatives against finite differences."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.dynamics import tables


def recurrence(take, add, x, lag):
    def step(table, row):
        table = add(table, row, x)
        table, far = take(table, jnp.maximum(row - lag, 0))
        table, near = take(table, row)
        return add(table, row + 1, jnp.sin(far) * near), near

    return jax.lax.scan(step, jnp.zeros((7, 2)), jnp.arange(6))[1].sum()


@pytest.mark.parametrize(
    "transform",
    [
        lambda f, x: jax.hessian(f)(x[0], 2),
        lambda f, x: jax.vmap(jax.grad(f), (1, None))(x, 2),
        lambda f, x: jax.vmap(jax.grad(f))(x, np.array([1, 3])),
        lambda f, x: jax.grad(lambda x: jax.vmap(f, (0, None))(x, 2).prod())(x),
    ],
)
def test_a_table_transforms_as_indexing_does(transform):
    x = np.array([[0.3, 0.5], [0.7, -0.2]])
    plain = jax.jit(partial(transform, partial(recurrence, lambda t, i: (t, t[i]), lambda t, i, v: t.at[i].add(v))))(x)
    np.testing.assert_allclose(
        jax.jit(partial(transform, partial(recurrence, tables.take, tables.add)))(x), plain, rtol=1e-12
    )


@pytest.mark.slow
def test_the_gradient_is_right_and_never_copies_the_history(differences):
    def field(t, y, p):
        return {"B ->": jnp.where(t / 2 < p.week, 1, 0.5) * p.k * ej.delayed(y, "B", p.lag)}

    def effect(t, y, p):  # Within a branch, it reads the interval that has just ended.
        return {"B ->": p.k * jax.lax.cond(t > 3, lambda: ej.delayed(y, "A", 0.6), lambda: y.B), "A ->": 0.1 * y.B}

    model = ej.Model(field, {"A": 2.0, "B": 10.0}, jumps=[ej.Jump(effect)], past_points=2)

    def final(x):
        return ej.simulate(model, {"k": x[0], "lag": x[1], "week": x[2]}, days=9, steps_per_day=2)["B"][-1]

    x = np.array([0.1, 2.37, 2.1])
    compiled = jax.jit(jax.value_and_grad(final)).lower(x).compile()
    np.testing.assert_allclose(compiled(x)[1], differences(lambda x: compiled(x)[0], x), rtol=1e-5)
    in_loops = compiled.as_text().split("\nENTRY")[0]
    assert "f64[20,4]" in in_loops
    assert not re.search(r"f64\[20,4\]\S* copy\(", in_loops)

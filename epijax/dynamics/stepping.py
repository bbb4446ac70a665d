"""Crossing one interval of the grid with a diffrax solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias, cast

import diffrax
import equinox
import jax
import jax.numpy as jnp
import optimistix

from epijax._errors import EpijaxError, whole
from epijax._types import Arrays, PyTree, Scalar

Slope: TypeAlias = Callable[[Scalar, Arrays], Arrays]
"""`(share, y)` to dy/dt, at that share of a step or an interval."""


class RK4(diffrax.AbstractSolver):
    """The classical Runge-Kutta method, unrolled: diffrax's tableau loop is several times slower to differentiate."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: Arrays, args: PyTree) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: Arrays, args: PyTree) -> Arrays:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Arrays,
        args: PyTree,
        solver_state: None,
        made_jump: object,
    ) -> tuple[Arrays, Arrays, dict[str, PyTree], None, diffrax.RESULTS]:
        h, middle = terms.contr(t0, t1), (t0 + t1) / 2

        def ahead(length: Scalar, slope: Arrays) -> Arrays:
            return jax.tree.map(lambda y, k: y + length * k, y0, slope)

        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, ahead(h * 0.5, k1), args)
        k3 = terms.vf(middle, ahead(h * 0.5, k2), args)
        k4 = terms.vf(t1, ahead(h, k3), args)
        y1 = ahead(h * (1 / 6), jax.tree.map(lambda a, b, c, d: (a + d) + 2 * (b + c), k1, k2, k3, k4))
        # The gap to a second-order method on the same stages.
        error = jax.tree.map(lambda a, b, c, d: h * (1 / 6) * ((a + d) - (b + c)), k1, k2, k3, k4)
        return y1, error, {"y0": y0, "y1": y1}, None, cast(diffrax.RESULTS, diffrax.RESULTS.successful)


class _UnitStep(diffrax.ODETerm):
    """A step of `length` days seen as running from 0 to 1, so that RK4's stage times are Python numbers."""

    length: jax.Array

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: object) -> Scalar:
        return (t1 - t0) * self.length

    def vf(self, t: Scalar, y: Arrays, args: PyTree) -> Arrays:
        return self.vector_field(t, y, args)


_ANY_TERM = diffrax.ODETerm(lambda t, y, args: y)


@dataclass(frozen=True)
class Method:
    """How to integrate. With no `steps` a day, a fixed-step solver is refined and an adaptive one adapts."""

    solver: diffrax.AbstractSolver = RK4()
    steps: int | None = None
    rtol: float = 1e-8
    atol: float = 1e-8
    forward_mode: bool = False
    batched: bool = False
    """The run is one of many under `vmap`, and is arranged for that."""

    @property
    def adaptive(self) -> bool:
        return self.steps is None and isinstance(self.solver, diffrax.AbstractAdaptiveSolver)

    @property
    def most_adaptive_steps(self) -> int:
        """In an interval. At a tolerance of 1e-8, a method of low order needs thousands where Tsit5 needs a few."""
        return 2**18 if (self.solver.order(_ANY_TERM) or 1) <= 2 else 2**12

    @property
    def refines(self) -> bool:
        return self.steps is None and not self.adaptive


def choose_method(
    solver: diffrax.AbstractSolver | None, steps_per_day: int | None, rtol: float = 1e-8, atol: float = 1e-8
) -> Method:
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise EpijaxError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(), with its brackets: got {solver!r}."
        )
    _check_solver(solver or RK4())
    steps = None if steps_per_day is None else whole("steps_per_day", steps_per_day)
    if isinstance(solver, diffrax.AbstractImplicitSolver) and (
        steps is not None or not isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        # Outside diffeqsolve, an implicit solver has no step controller to take its tolerances from.
        solver = equinox.tree_at(lambda s: s.root_finder, solver, optimistix.Newton(rtol=rtol, atol=atol))
    return Method(solver or RK4(), steps, rtol, atol)


def _check_solver(solver: diffrax.AbstractSolver) -> None:
    inner = solver.solver if isinstance(solver, diffrax.AbstractWrappedSolver) else solver
    if isinstance(inner, diffrax.LeapfrogMidpoint | diffrax.ReversibleHeun):
        why = "carries memory from one step to the next, and epijax starts afresh at each day, switch and jump"
    elif inner.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        why = "needs the equations in several terms, and a model is one"
    elif isinstance(solver, diffrax.HalfSolver) and isinstance(inner, diffrax.AbstractImplicitSolver):
        why = "cannot pass tolerances on to an implicit solver"
    else:
        return
    raise EpijaxError(
        f"diffrax.{type(solver).__name__} {why}. Use diffrax.Tsit5(), or for a stiff model diffrax.Kvaerno5()."
    )


def fixed_step(
    solver: diffrax.AbstractSolver, slope: Slope, length: jax.Array, y: Arrays
) -> tuple[Arrays, Arrays | None]:
    """One step of `length` days. Returns the new state, and the solver's estimate of its error if it has one."""
    term = _UnitStep(lambda share, y, _: slope(share, y), length)
    t0, t1 = (0.0, 1.0) if isinstance(solver, RK4) else (jnp.zeros_like(length), jnp.ones_like(length))
    y, error, _, _, result = solver.step(term, t0, t1, y, None, solver.init(term, t0, t1, y, None), False)
    return (y if isinstance(solver, RK4) else _unless_failed(result, y)), error


def adaptive_steps(method: Method, slope: Slope, length: jax.Array, y: Arrays, longest: Scalar | None) -> Arrays:
    """As `fixed_step`, in as many steps as the tolerances need, none over the share `longest` of the way.

    Scaling time keeps the derivative for `length`.
    """
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda share, y, _: jax.tree.map(lambda k: length * k, slope(share, y))),
        method.solver,
        t0=0.0,
        t1=1.0,
        dt0=0.5 if longest is None else jnp.minimum(longest, 0.5),
        y0=y,
        stepsize_controller=diffrax.PIDController(rtol=method.rtol, atol=method.atol, dtmax=longest),
        adjoint=diffrax.ForwardMode() if method.forward_mode else diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
        max_steps=method.most_adaptive_steps,
        throw=False,
    )
    return _unless_failed(solution.result, jax.tree.map(lambda values: values[-1], solution.ys))


def _unless_failed(result: diffrax.RESULTS, y: Arrays) -> Arrays:
    return jax.tree.map(lambda value: jnp.where(result == diffrax.RESULTS.successful, value, jnp.nan), y)

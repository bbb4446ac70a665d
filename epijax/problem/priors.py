"""Priors with structure. Each expands into ordinary parameters, named after the one that it stands for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax._errors import EpijaxError, positive, unknown
from epijax._types import Array, Numbers, Params, PyTree, Scalar, Shape, Strata
from epijax.dynamics.names import Names
from epijax.dynamics.parameters import without_trees
from epijax.dynamics.rates import random_walk
from epijax.dynamics.schedules import is_function
from epijax.dynamics.trees import Assembled, StructuredPrior, is_real

_WALK_PARTS = ("start", "scale", "momentum", "pull", "toward")

NumberOrPrior: TypeAlias = Numbers | dist.Distribution | StructuredPrior | Callable[[Names], object]


@dataclass(frozen=True)
class RandomWalk(StructuredPrior):
    """A positive parameter that drifts: every `every` days its logarithm moves by a normal step.

    A forecast carries the walk on with fresh steps. For a parameter `beta`, the estimates are named `beta_start`,
    `beta_scale`, `beta_steps` and so on.

    Args:
        start: the value on day 0; like the next four, a number or a prior.
        scale: the standard deviation of a step.
        momentum: the share of each move that carries into the next, which makes a damped trend.
        pull: the share of the way to `toward` that the logarithm is drawn at each step.
        toward: see `pull`.
    """

    start: NumberOrPrior
    scale: NumberOrPrior = 0.1
    _: KW_ONLY
    momentum: NumberOrPrior = 0.0
    pull: NumberOrPrior = 0.0
    toward: NumberOrPrior = 1.0
    every: float = 7

    def _expand(self, name: str, days: float, strata: Strata) -> dict[str, Any]:
        parts = expand({f"{name}_{part}": getattr(self, part) for part in _WALK_PARTS}, days, strata)
        walk = Walk(name, positive("every", self.every))
        return {**parts, walk.site: walk.steps(days, shape_of(parts[f"{name}_start"])), name: walk}


@dataclass(frozen=True)
class Walk:
    """A `RandomWalk` as a function of time."""

    name: str
    every: float

    @property
    def site(self) -> str:
        return f"{self.name}_steps"

    def knots(self, days: float) -> int:
        return math.ceil(days / self.every - 1e-9)

    def steps(self, days: float, shape: Shape) -> dist.Distribution:
        return dist.Normal().expand((self.knots(days), *shape))

    def __call__(self, t: Scalar, p: Names) -> jax.Array:
        start, scale, momentum, pull, toward = (p[f"{self.name}_{part}"] for part in _WALK_PARTS)

        def move(state: tuple[jax.Array, jax.Array], step: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            trend = momentum * state[0] + scale * step
            increment = trend - pull * state[1]
            return (trend, state[1] + increment), increment

        steps = jnp.asarray(p[self.site])
        zero = jnp.zeros_like(steps[0])
        increments = jax.lax.scan(move, (zero, zero + jnp.log(start / toward)), steps)[1]
        return start * random_walk(t, increments, every=self.every)


@dataclass(frozen=True)
class Pooled(StructuredPrior):
    """One value for each stratum, drawn around a shared typical value: partial pooling.

    The values are normal on the scale where `typical` is unbounded: its logarithm if it is positive, its logit if it
    is a share. For a parameter `beta`, the estimates are named `beta`, `beta_typical` and `beta_spread`.

    Args:
        typical: the prior of the median across strata.
        spread: their standard deviation on that scale, a number or a prior.
        over: the axis, among the model's `strata`.
    """

    typical: dist.Distribution
    spread: NumberOrPrior
    _: KW_ONLY
    over: str

    def _expand(self, name: str, days: float, strata: Strata) -> dict[str, Any]:
        if self.over not in strata:
            raise unknown("axis", self.over, strata, "Label it with Model(..., strata={...}).")
        if not isinstance(self.typical, dist.Distribution):
            raise EpijaxError(
                f"The typical value of {name!r} must be a NumPyro distribution itself: its bounds set the scale of "
                "pooling. For any other hierarchy, write the prior as a function of p."
            )
        shape = (len(strata[self.over]),)
        around = Around(shape, shape, name)
        return {f"{name}_typical": self.typical, f"{name}_spread": self.spread, name: around}


@dataclass(frozen=True, eq=False)
class Trainable(StructuredPrior):
    """A pytree whose numbers are all estimated, such as an Equinox network that a model calls as `p.net(x)`.

    Each has a normal prior around its present value. The estimates are named like `net.layers[0].weight`, and
    `Fit.params` has the tree whole.

    Args:
        sd: the standard deviation of those priors. Under a plain loss it only spreads the starts.
    """

    tree: PyTree
    sd: float = 1.0

    def _expand(self, name: str, days: float, strata: Strata) -> dict[str, Any]:
        sd = float(positive("sd", self.sd))
        parts = without_trees({name: self.tree})
        if is_function(self.tree):
            raise EpijaxError(f"{name!r} would pass for a function (t, p). Put it in a dict: Trainable({{'f': ...}}).")
        if len(parts) == 1 and not isinstance(parts[name], Assembled):
            parts[name] = np.asarray(self.tree, float)
        if not any(map(is_real, parts.values())):
            raise EpijaxError(f"{name!r} holds no floats to train. Give a pytree of arrays, such as an Equinox module.")
        return {key: dist.Normal(np.asarray(leaf, float), sd) if is_real(leaf) else leaf for key, leaf in parts.items()}


@dataclass(frozen=True)
class Conditional(ABC):
    """A prior that depends on the values of other parameters."""

    shape: Shape
    free_shape: Shape

    @abstractmethod
    def given(self, priors: Mapping[str, "Prior"], p: Names) -> dist.Distribution: ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class Around(Conditional):
    """The prior of a `Pooled` parameter."""

    name: str

    def given(self, priors: Mapping[str, "Prior"], p: Names) -> dist.Distribution:
        bound = dist.biject_to(cast(dist.Distribution, priors[f"{self.name}_typical"]).support)
        centre = jnp.broadcast_to(bound.inv(p[f"{self.name}_typical"]), self.shape)
        normal = dist.Normal(centre, p[f"{self.name}_spread"], validate_args=False)
        return dist.TransformedDistribution(normal, bound, validate_args=False)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dependent(Conditional):
    """A user's function of `p` that returns a prior."""

    function: Callable[[Names], dist.Distribution]

    def given(self, priors: Mapping[str, "Prior"], p: Names) -> dist.Distribution:
        return self.function(p)


Prior: TypeAlias = dist.Distribution | Conditional
_Order: TypeAlias = tuple[jax.tree_util.PyTreeDef, tuple[int, ...]]


@jax.tree_util.register_pytree_node_class
class Priors(Mapping[str, Prior]):
    """Priors by name, whose numbers flatten in the same order in every process.

    NumPyro orders a distribution's fields by a set. That order would reach the compiled code, and miss the disk cache.
    """

    def __init__(self, leaves: tuple[Array, ...], structure: jax.tree_util.PyTreeDef, order: tuple[int, ...]) -> None:
        self._leaves, self._static = leaves, (structure, order)

    @classmethod
    def of(cls, priors: dict[str, Prior]) -> "Priors":
        (leaves, structure), paths = jax.tree.flatten(priors), _paths(priors)
        order = tuple(sorted(range(len(leaves)), key=paths.__getitem__))
        return cls(tuple(leaves[i] for i in order), structure, order)

    def _by_name(self) -> dict[str, Prior]:
        structure, order = self._static
        return structure.unflatten([self._leaves[i] for i in np.argsort(order)])

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process may order the fields otherwise, so the leaves must not travel without their names.
        return Priors.of, (self._by_name(),)

    def __getitem__(self, name: str) -> Prior:
        return self._by_name()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name())

    def __len__(self) -> int:
        return len(self._by_name())

    def tree_flatten(self) -> tuple[tuple[Array, ...], _Order]:
        return self._leaves, self._static

    @classmethod
    def tree_unflatten(cls, static: _Order, leaves: tuple[Array, ...]) -> "Priors":
        return cls(tuple(leaves), *static)


def _paths(tree: PyTree) -> list[str]:
    """A name for each leaf, in JAX's order."""
    paths = []
    for i, node in enumerate(jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, dist.Distribution))):
        if not isinstance(node, dist.Distribution):
            paths.append(f"{i}")
            continue
        fields = zip(node.gather_pytree_data_fields(), node.tree_flatten()[0], strict=True)
        paths += [f"{i}.{name}.{path}" for name, child in fields for path in _paths(child)]
    return paths


def is_prior(value: object) -> bool:
    return isinstance(value, dist.Distribution | Conditional)


def shape_of(value: Prior | Numbers) -> Shape:
    if isinstance(value, Conditional):
        return value.shape
    return tuple(value.shape()) if isinstance(value, dist.Distribution) else np.shape(value)


def free_shape(prior: dist.Distribution) -> Shape:
    """Of the unbounded numbers that stand for a value."""
    return tuple(dist.biject_to(prior.support).inverse_shape(prior.shape()))


def expand(params: Params, days: float, strata: Strata) -> dict[str, Any]:
    """`params` with structured priors and pytrees replaced by their parts."""
    flat: dict[str, Any] = {}
    for name, value in params.items():
        structured = isinstance(value, RandomWalk | Pooled | Trainable)
        parts = value._expand(name, days, strata) if structured else without_trees({name: value})
        if taken := (parts.keys() - {name}) & params.keys():
            raise EpijaxError(f"The prior of {name!r} needs the name {taken.pop()!r}. Rename that parameter.")
        flat.update(parts)
    for name, value in flat.items():
        check_prior(name, value)
    return flat


def check_prior(name: str, value: object) -> None:
    if hasattr(value, "rvs"):
        raise EpijaxError(f"The prior of {name!r} comes from SciPy. Use numpyro.distributions.")
    if isinstance(value, dist.Distribution) and value.is_discrete:
        raise EpijaxError(f"The prior of {name!r} is discrete, and gradients need a continuous one.")

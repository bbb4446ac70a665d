"""`Trajectory`: the result of a run."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._notebook import Displayed
from epijax._types import Arrays
from epijax.dynamics.labels import Start, axes_of, element_labels, time_axis
from epijax.dynamics.layout import Layout, Shapes
from epijax.dynamics.model import Model
from epijax.dynamics.names import parse

if TYPE_CHECKING:
    import xarray


class Labels(NamedTuple):
    """The part of a run that is not numbers."""

    shapes: Shapes
    strata: tuple[tuple[str, tuple[Hashable, ...]], ...]
    start: Start
    unit: str
    times: tuple[float, ...] | None
    """None for each whole day from 0."""

    @classmethod
    def of(cls, model: Model, layout: Layout, start: Start = None, times: np.ndarray | None = None) -> "Labels":
        listed = None if times is None or np.array_equal(times, np.arange(len(times))) else tuple(times.tolist())
        return cls(tuple(layout.series.items()), tuple(model.strata.items()), start, model.unit, listed)


@jax.tree_util.register_pytree_node_class
class Trajectory(Displayed):
    """A run, day 0 first: `run["I"]` is a level, and `run["S -> I"]` what flowed since the point before.

    Attributes:
        ok: False if the run is inaccurate or has negative people. Under `jit` or `vmap`, where no error can be raised,
            the values of a failed or inaccurate run are NaN.
        start: the date or the number of day 0, if it has one.
        times: the model's `t` at each point: each whole day, unless the run was made at other `times`.
    """

    def __init__(
        self, values: Arrays, labels: Labels, ok: jax.Array | bool = True, reads: set[str] | None = None
    ) -> None:
        self._values, self._labels, self._reads = values, labels, reads
        self.ok, self.start = ok, labels.start

    def __getitem__(self, name: str) -> jax.Array:
        key = parse(name).key
        if key not in self._values:
            raise unknown("flow" if "->" in key else "compartment", name, self)
        if self._reads is not None:
            self._reads.add(key)
        return self._values[key]

    @property
    def times(self) -> jax.Array:
        return jnp.asarray(self._times())

    def _times(self) -> np.ndarray:
        points = self._values[self._labels.shapes[0][0]].shape[np.ndim(self.ok)]
        return np.asarray(self._labels.times or np.arange(points))

    def _axis(self) -> pd.Index:
        return time_axis(self.start, self._times(), self._labels.unit)

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._labels.shapes)

    def __repr__(self) -> str:
        return f"Trajectory({', '.join(self)})"

    def to_xarray(self) -> "xarray.Dataset":
        """Labelled by time and stratum. The axes that `vmap` added are `batch`, `batch_1`, ..."""
        import xarray

        strata, batch = dict(self._labels.strata), [f"batch_{i}" if i else "batch" for i in range(np.ndim(self.ok))]
        time = self._axis()
        variables = {
            key: ([*batch, time.name, *axes_of("", shape, strata)], np.asarray(self[key]))
            for key, shape in self._labels.shapes
        }
        return xarray.Dataset(variables, {time.name: time, **{axis: list(labels) for axis, labels in strata.items()}})

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point, and a column for each compartment and flow in each stratum."""
        if np.ndim(self.ok):
            raise EpijaxError("This is a batch of runs, which does not fit one table. Use .to_xarray().")
        columns: dict[str, np.ndarray] = {}
        for key, shape in self._labels.shapes:
            values = np.asarray(self[key]).reshape(len(self[key]), -1)
            columns.update(zip(element_labels(key, shape, dict(self._labels.strata)), values.T, strict=True))
        return pd.DataFrame(columns, index=self._axis())

    def tree_flatten(self) -> tuple[tuple[Arrays, jax.Array | bool], Labels]:
        return (self._values, self.ok), self._labels

    @classmethod
    def tree_unflatten(cls, static: Labels, children: tuple[Arrays, jax.Array | bool]) -> "Trajectory":
        return cls(children[0], static, children[1])

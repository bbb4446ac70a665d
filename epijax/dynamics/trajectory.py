"""`Trajectory`: the result of a run, and the labels of its axes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.dynamics.model import Arrays
from epijax.dynamics.names import parse
from epijax.dynamics.system import System

if TYPE_CHECKING:
    import xarray

Strata = Mapping[str, Sequence[Any]]


def as_date(name: str, value: Any) -> pd.Timestamp:
    try:
        date = pd.Timestamp(value) if not isinstance(value, int | float) else pd.NaT
    except (TypeError, ValueError):
        date = pd.NaT
    if pd.isna(date):
        raise EpijaxError(f"{name} must be a date such as '2020-07-13', not {value!r}.")
    return date.tz_localize(None).normalize()


def time_axis(start: pd.Timestamp | None, days: Any) -> pd.Index:
    """Day numbers as an index of dates, or as they are when day 0 has no date."""
    if start is None:
        return pd.Index(np.asarray(days), name="day")
    return pd.DatetimeIndex(start + pd.to_timedelta(np.asarray(days), unit="D"), name="date").as_unit("ns")


def axes_of(name: str, shape: Sequence[int], strata: Strata) -> list[str]:
    """Names for an array's axes: the strata's, if it has their shape; else any stratum that alone has that length.

    Other axes are named after the array, or with no `name` after their length, so that compartments share them.
    """
    if tuple(shape) == tuple(len(labels) for labels in strata.values()):
        return list(strata)
    axes: list[str] = []
    for position, size in enumerate(shape):
        fitting = [axis for axis, labels in strata.items() if len(labels) == size]
        unlabelled = f"{name}_dim_{position}" if name else f"dim_{position}_of_{size}"
        axes.append(fitting[0] if len(fitting) == 1 and fitting[0] not in axes else unlabelled)
    return axes


def element_labels(name: str, shape: Sequence[int], strata: Strata) -> list[str]:
    """`I[young]`, `I[old]`, ... in the order of `ravel`."""
    labels = [strata.get(axis, range(size)) for axis, size in zip(axes_of(name, shape, strata), shape, strict=True)]
    cells = (", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True)) for index in np.ndindex(*shape))
    return [f"{name}[{cell}]" if cell else name for cell in cells]


@jax.tree_util.register_pytree_node_class
class Trajectory:
    """A run, day 0 first: `run["I"]` is a level, and `run["S -> I"]` what flowed in the day ending at each point.

    `ok` is False, and the values are NaN, if the solve failed under `jit` or `vmap`, where no error can be raised.
    """

    def __init__(self, values: Arrays, ok: Any, shapes: Any, strata: Any, start: pd.Timestamp | None) -> None:
        self._values, self.ok, self._shapes, self._strata, self._start = values, ok, shapes, strata, start
        self._reads: set[str] = set()

    @classmethod
    def _of(cls, system: System, values: Arrays, ok: Any = True, start: pd.Timestamp | None = None) -> "Trajectory":
        shapes = tuple({**system.layout.compartments, **system.layout.flows}.items())
        return cls(values, ok, shapes, tuple(system.model.strata.items()), start)

    def __getitem__(self, name: str) -> jax.Array:
        key = parse(name).key
        if key not in self._values:
            raise unknown("flow" if "->" in key else "compartment", name, self)
        self._reads.add(key)
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._shapes)

    def __repr__(self) -> str:
        return f"Trajectory({', '.join(self)})"

    def to_xarray(self) -> "xarray.Dataset":
        """Labelled by day (or date) and stratum. The axes that `vmap` added are `batch`, `batch_1`, ..."""
        import xarray

        strata, batch = dict(self._strata), [f"batch_{i}" if i else "batch" for i in range(np.ndim(self.ok))]
        time = time_axis(self._start, range(self[self._shapes[0][0]].shape[len(batch)]))
        variables = {
            key: ([*batch, time.name, *axes_of("", shape, strata)], np.asarray(self[key]))
            for key, shape in self._shapes
        }
        return xarray.Dataset(variables, {time.name: time, **{axis: list(labels) for axis, labels in strata.items()}})

    def to_pandas(self) -> pd.DataFrame:
        """A row a day, and a column for each compartment and flow in each stratum."""
        if np.ndim(self.ok):
            raise EpijaxError("This is a batch of runs, which does not fit one table. Use .to_xarray().")
        columns: Arrays = {}
        for key, shape in self._shapes:
            values = np.asarray(self[key]).reshape(len(self[key]), -1)
            columns.update(zip(element_labels(key, shape, dict(self._strata)), values.T, strict=True))
        return pd.DataFrame(columns, index=time_axis(self._start, range(len(values))))

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Any, Any, Any]]:
        return (self._values, self.ok), (self._shapes, self._strata, self._start)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, Any, Any], children: tuple[Any, Any]) -> "Trajectory":
        return cls(*children, *static)

"""Where a sweep's chunks go: into memory, or into a Zarr store that a later run can resume."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from epijax._batches import take
from epijax._errors import EpijaxError
from epijax._files import PathLike
from epijax._types import Arrays, Batch, PyTree, Scalar, Shape
from epijax.sweeps.kernel import Job
from epijax.sweeps.plan import Plan

FORMAT_VERSION = 1
NOT_RUN = -1


class Variable(NamedTuple):
    dims: list[str]
    shape: Shape
    dtype: DTypeLike


class InMemory:
    def __init__(self, variables: dict[str, Variable], scenarios: xr.Dataset, chunk: int) -> None:
        self.variables, self.scenarios, self.chunk, self.done = variables, scenarios, chunk, set[int]()
        self.arrays: dict[str, Any] = {name: np.empty(v.shape, v.dtype) for name, v in variables.items()}

    def write(self, index: int, values: Batch) -> None:
        for name, value in values.items():
            self.arrays[name][index * self.chunk : (index + 1) * self.chunk] = value

    def dataset(self) -> xr.Dataset:
        return self.scenarios.assign({name: (v.dims, self.arrays[name]) for name, v in self.variables.items()})


class InZarr(InMemory):
    """A chunk counts as done once its flag in `chunk_done` is set, which follows its data."""

    def __init__(
        self, variables: dict[str, Variable], scenarios: xr.Dataset, chunk: int, path: PathLike, fingerprint: str
    ) -> None:
        try:
            import zarr
        except ImportError:
            raise EpijaxError("A store needs Zarr. Install epijax with the extra [zarr].") from None
        self.path = Path(path)
        for name in [*variables, *map(str, scenarios.variables)]:
            if "/" in name or name.startswith((".", "__")):
                raise EpijaxError(f"Zarr cannot store a variable named {name!r}. Rename it.")
        try:
            if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
                about = {"epijax_sweep_format_version": FORMAT_VERSION, "fingerprint": fingerprint, "chunk": chunk}
                zarr.create_group(self.path, attributes=about)
            about = dict(zarr.open_group(self.path, mode="r").attrs) if (self.path / "zarr.json").exists() else {}
            self._check(about, fingerprint)
            self.chunk, group = int(str(about["chunk"])), zarr.open_group(self.path, mode="r+")
            if "chunk_done" not in group:
                self._lay_out(variables, scenarios, about)
        except OSError as error:
            raise EpijaxError(f"Cannot write the store {path}: {error}. Choose another place.") from error
        group = zarr.open_group(self.path, mode="r+")
        self.arrays = {name: group[name] for name in [*variables, "chunk_done"]}
        self.flags = self.arrays["chunk_done"]
        self.done = set(np.flatnonzero(self.flags[:]).tolist())

    def _check(self, about: dict[str, Any], fingerprint: str) -> None:
        if "epijax_sweep_format_version" not in about:
            raise EpijaxError(f"{self.path} exists and is not an epijax sweep. Choose another path.")
        if about["epijax_sweep_format_version"] > FORMAT_VERSION:
            raise EpijaxError(f"{self.path} was made by a newer epijax. Upgrade to resume it.")
        if about["fingerprint"] != fingerprint:
            raise EpijaxError(
                f"{self.path} holds a sweep of another model, other inputs or another `reduce` (or was begun under "
                "another version of JAX). It is left as it is: choose another path, or delete it."
            )

    def _lay_out(self, variables: dict[str, Variable], scenarios: xr.Dataset, about: dict[str, Any]) -> None:
        import zarr

        scenarios.drop_vars("scenario").assign_attrs(about).to_zarr(self.path, mode="a", consolidated=False)
        group = zarr.open_group(self.path, mode="r+")
        for name, v in variables.items():
            fill = {"status": NOT_RUN, "ok": False}.get(name, np.nan)
            chunks = (self.chunk, *v.shape[1:])
            group.create_array(
                name,
                shape=v.shape,
                chunks=chunks,
                dtype=v.dtype,
                fill_value=fill,
                dimension_names=v.dims,
                overwrite=True,
            )
        flags = (-(-scenarios.sizes["scenario"] // self.chunk),)
        group.create_array(
            "chunk_done", shape=flags, chunks=(1,), dtype=bool, fill_value=False, dimension_names=["chunk"]
        )

    def write(self, index: int, values: Batch) -> None:
        try:
            super().write(index, values)
            self.flags[index] = True
        except OSError as error:
            raise EpijaxError(
                f"Cannot write to {self.path}: {error}. Free some space, and run again to resume."
            ) from error

    def dataset(self) -> xr.Dataset:
        found = xr.open_zarr(self.path, consolidated=False, chunks=None).drop_vars("chunk_done")
        return found.assign_coords(scenario=pd.RangeIndex(found.sizes["scenario"]))


def fingerprint(plan: Plan, scenarios: Batch) -> str:
    """A digest of everything that decides the results: the numbers, and the user's functions as JAX lowers them."""
    job = plan.job

    def user_code(t: jax.Array, own: Arrays, job: Job) -> PyTree:
        system = job.system(own)
        shapes = system.layout.series
        y = {name: value * t for name, value in system.initial.items()}

        def past(key: str, days: Scalar) -> jax.Array:
            return system.shaped(key, jnp.asarray(days * (t + list(shapes).index(key))))

        fields = (job.model.field, *(jump.effect for jump in job.model.jumps))
        run = {key: jnp.full((job.days + 1, *shape), t + i) for i, (key, shape) in enumerate(shapes.items())}
        return system.initial, system.jump_times(), [system.terms(t, y, past, f) for f in fields], job.reduce(own, run)

    lowered = jax.jit(user_code, keep_unused=True).lower(0.5, {**take(job.draws, 0), **take(scenarios, 0)}, job)
    names = (sorted(job.fixed), sorted(job.draws), sorted(scenarios), [jump.at is None for jump in job.model.jumps])
    settings = (
        job.days,
        job.since,
        repr(job.method),
        plan.tolerance,
        plan.float32,
        job.model.strata,
        str(lowered.out_tree).replace("AcrossDraws", "_AcrossDraws"),  # Its name in stores of format 1.
    )
    digest = hashlib.sha256(f"{lowered.as_text()}{names}{settings}".encode())
    for array in jax.tree.leaves((job, scenarios)):
        digest.update(str(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()

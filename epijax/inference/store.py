"""The stored form of a posterior: ArviZ's netCDF groups, with a format version and a JSON attribute on the root."""

from pathlib import Path

import xarray as xr

import epijax
from epijax._errors import EpijaxError
from epijax._files import PathLike, local_path, replacing
from epijax.inference.about import About
from epijax.inference.groups import Groups, without_missing

FORMAT_VERSION = 2
"""It differs from 1 only in how missing values are left out, so a file that has none is still written as 1."""
_SLASH = "\N{DIVISION SLASH}"  # netCDF reads "/" in a name as a path.


def _renamed(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    return dataset.rename(
        {name: str(name).replace(old, new) for name in {*dataset.variables, *dataset.dims} if old in str(name)}
    )


def as_tree(groups: Groups) -> xr.DataTree:
    return xr.DataTree.from_dict({name: _renamed(group, "/", _SLASH) for name, group in groups.items()})


def write(path: PathLike, groups: Groups, about: About) -> Path:
    tree = as_tree(groups)
    tree.attrs = {
        "epijax_format_version": FORMAT_VERSION if "constant_data" in groups else 1,
        "epijax_version": epijax.__version__,
        "epijax": about.to_json(),
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")
    return local_path(path)


def read(path: PathLike) -> tuple[Groups, About]:
    path = local_path(path)
    if not path.is_file():
        raise EpijaxError(f"There is no file {path}. Give the posterior.nc that a forecast or Posterior.save wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = tree.attrs
            groups = {name: _renamed(node.to_dataset().load(), _SLASH, "/") for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError) as error:
        raise EpijaxError(f"{path} is damaged or is not a netCDF file ({error}). Save the posterior again.") from error
    if "epijax_format_version" not in attrs:
        raise EpijaxError(f"{path} was not saved by epijax. Open it with arviz.from_netcdf.")
    if attrs["epijax_format_version"] > FORMAT_VERSION:
        raise EpijaxError(
            f"{path} was saved by epijax {attrs.get('epijax_version')} in a newer format. Upgrade epijax."
        )
    return without_missing(groups), About.from_json(attrs["epijax"])

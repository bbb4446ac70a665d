"""An observation's options as parameters, such as `cases_dispersion`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from epijax._errors import EpijaxError
from epijax._types import Array, Strata, Values
from epijax.problem.channels import Settings
from epijax.problem.observations import Observation, Setting
from epijax.problem.priors import Prior
from epijax.problem.reporting import Delay

_WEEKDAY_CONCENTRATION = 2.0
"""A weekday then has between 0.1 and 2.5 times an even share, in 95% of the prior."""


def add_settings(params: dict[str, Any], column: str, how: Observation, values: np.ndarray) -> Settings:
    """Add the options of an observation to `params`, except those that already name a parameter."""

    def add(role: str | None, value: Setting | None, is_default: bool = False) -> str | None:
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, Delay):
            raise EpijaxError(f"The {role} of {column!r} cannot be a Delay, which goes in delay= or truncation=.")
        name = f"{column}_{role}"
        if name in params and not is_default:
            raise EpijaxError(f"{name!r} is set both in params and in the observation. Keep one.")
        params.setdefault(name, value)
        return name

    def add_delay(role: str, value: Setting | Delay | None) -> str | Delay | None:
        return value if isinstance(value, Delay) else add(role, value)

    noise = how.family.default_noise(values) if how.noise is None else how.noise
    weekday = dist.Dirichlet(np.full(7, _WEEKDAY_CONCENTRATION)) if how.weekday is True else how.weekday
    return Settings(
        noise=add(how.family.noise_name, noise, how.noise is None),
        fraction=add("fraction", how.fraction),
        delay=add_delay("delay", how.delay),
        weekday=add("weekday", weekday, how.weekday is True),
        truncation=add_delay("truncation", how.truncation),
    )


def check_settings(column: str, names: Settings, params: Values, priors: Mapping[str, Prior], strata: Strata) -> None:
    for role, name in names._asdict().items():
        if not isinstance(name, str) or name not in params:
            continue
        value = params[name]
        if role in ("delay", "truncation") and np.ndim(value):
            as_long_as_a_stratum = len(value) in map(len, strata.values())
            are_shares = getattr(priors.get(name), "support", None) is dist.constraints.simplex
            if as_long_as_a_stratum and not are_shares and (name in priors or value.sum() > 1.001):
                raise EpijaxError(
                    f"The {role} of {column!r} cannot differ by stratum. "
                    "Give one number, or weights by day that sum to 1."
                )
        if role == "truncation" and name not in priors and np.ndim(value) and _is_cumulative(value):
            raise EpijaxError(
                f"The truncation of {column!r} rises to 1, like the share that is in by each day, but it takes the "
                "share that comes in on each. Give numpy.diff(shares, prepend=0)."
            )
        if name not in priors and np.min(value) < 0:
            raise EpijaxError(f"The {role} of {column!r} is {np.min(value):g}, and cannot be negative.")


def _is_cumulative(shares: Array) -> bool:
    return bool(
        (np.diff(shares) >= 0).all() and shares[0] < shares[-1] and 0.9 <= shares[-1] <= 1 < shares.sum() - 1e-3
    )

"""Signs that a default forecast stands on bad last rows, which its record of earlier weeks cannot show."""

from typing import Any

import numpy as np

from epijax._language import tr
from epijax._words import term
from epijax.inference.posterior import Posterior
from epijax.surveillance.outlook import TAILS
from epijax.surveillance.weeks import shares_in

_COMPLETE_ENOUGH = 0.85
_BENT = 1.5
"""Prior standard deviations."""
_SUDDEN = 30
"""A count from which chance does not fall to none."""


def is_bent(posterior: Posterior) -> bool:
    """Whether the fit has moved the future, which data should leave to what was learnt.

    A week's shape by day follows the next week's level. Where nothing else explains a week, a leap in that can.
    """
    if not (measures := (posterior.about.recipe or {}).get("measures")):
        return False
    moves = [np.log(posterior.pooled["volatility"]).mean() / TAILS + TAILS / 2]
    for name, own in measures.items():
        moves += [*posterior.pooled[f"{name}_trend_steps"][:, len(own["dispersions"]) - 1 :].mean(axis=0)]
    return bool(np.abs(moves).max() > _BENT)


def doubts_about_last_rows(recipe: dict[str, Any]) -> list[str]:
    doubts = []
    for name, own in recipe.get("measures", {}).items():
        share = shares_in(np.array(own["by_age"]), np.array(own["weekday"]))[0]
        rows = np.array(recipe["rows"]["totals"][f"new_{name}"], float)
        counted = np.flatnonzero(rows > 0)
        if share < _COMPLETE_ENOUGH:
            doubts.append(
                tr(
                    "Only about {share} of the last week's {measure} are in, so their trend rests on an estimate of "
                    "the rest.",
                    share=f"{share:.0%}",
                    measure=term(name),
                )
            )
        elif len(counted) and rows[counted[-1]] >= _SUDDEN and rows[-1] == 0 and recipe["spacing"] == 7:
            doubts.append(
                tr(
                    "Reports of {measure} fell from {n} in a week to none. If reporting has stopped, this forecast is "
                    "wrong.",
                    measure=term(name),
                    n=round(rows[counted[-1]]),
                )
            )
    return doubts

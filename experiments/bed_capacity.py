"""The cheapest schedule that keeps Juiz de Fora under its 195 beds, against the staircase policy of Barbosa et al."""

from collections.abc import Sequence
from typing import Any

import hospital_feedback as barbosa
import jax
import jax.numpy as jnp
import numpy as np
from _study import Study

import epijax as ej

BEDS, SHARE = 195, 0.95


def _no_feedback(t: Any, p: Any) -> Any:
    return jnp.full(5, p.beta[0])


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, ["juiz-de-fora"], argv)
    frame = study.read("juiz-de-fora", "2020-03-28", "2020-10-28")
    cases = {"published": {"beta": np.array([barbosa.PUBLISHED["levels"][:4]])}}
    if frame is not None:
        posterior = study.posterior("juiz-de-fora", barbosa.problem(frame), target_accept=0.95)
        cases["calibrated"] = {name: np.concatenate(posterior.draws[name])[::2] for name in ("beta", "sigma", "eta")}
    params, days = {"N": barbosa.PUBLISHED["N"], "width": barbosa.WIDTH}, 126 if study.quick else barbosa.DAYS

    def staircase(draw: dict[str, Any]) -> tuple[Any, Any]:
        """The peak, and the cost on the schedule's scale: squared reductions from the first step, summed over days."""
        levels = jnp.append(draw["beta"], 0.0)
        severe = ej.simulate(barbosa.MODEL, {**params, **draw, "levels": levels}, days, steps_per_day=2)["IH"][1:]
        beta = ej.staircase(severe / BEDS, barbosa.PUBLISHED["edges"], levels, width=barbosa.WIDTH)
        return severe.max(), (jnp.maximum(1 - beta / levels[0], 0) ** 2).sum()

    figures = {}
    for case, draws in cases.items():
        peaks, costs = jax.vmap(staircase)(draws)
        plan = ej.optimal_intervention(
            barbosa.MODEL,
            {**params, "levels": _no_feedback},
            posterior=draws,
            parameter="levels",
            keep="IH",
            capacity=BEDS,
            share=SHARE,
            days=days,
            most=1.0,
            start=barbosa.START,
            seed=study.seed,
            steps_per_day=2,
        )
        study.say(f"{case.capitalize()} parameters: {plan.verdict}")
        for policy, cost, held in (
            ("staircase", float(np.mean(costs)), float(np.mean(peaks <= BEDS))),
            ("best constant", plan.constant_cost, np.nan),
            ("optimised schedule", plan.cost, plan.share),
        ):
            study.row("policies", {"parameters": case, "policy": policy, "cost": cost, "share under 195 beds": held})
        plan.schedule.to_csv(study.out / f"schedule-{case}.csv")
        figures[f"schedule-{case}"] = ej.plots.intervention(plan)
    study.finish(figures)


if __name__ == "__main__":
    main()

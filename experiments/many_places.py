"""One hierarchical fit to 120 days of Brazil's 27 states, with a report that compares them."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from _study import Study, weekly
from numpyro.distributions import HalfNormal, LogNormal

import epijax as ej

STATES = "AC AL AM AP BA CE DF ES GO MA MG MS MT PA PB PE PI PR RJ RN RO RR RS SC SE SP TO".split()  # noqa: SIM905
LAST, DAYS = pd.Timestamp("2020-08-31"), 120


def problem(frames: dict[str, pd.DataFrame], days: int = DAYS) -> ej.Problem:
    """Each state has its own drifting transmission. Its start, its fatality and its noise are partly pooled."""
    start = LAST - pd.Timedelta(days=days)
    data = pd.concat({state: weekly(frame, start, LAST) for state, frame in frames.items()}, axis=1).swaplevel(axis=1)
    base = ej.models.surveillance()
    model = ej.Model(base.field, base.initial, defaults=base.defaults, strata={"state": list(frames)}, name=base.name)

    def pooled(typical: float, spread: float) -> ej.Pooled:
        return ej.Pooled(LogNormal(np.log(typical), 1.0), LogNormal(np.log(spread), 0.4), over="state")

    params = {
        "N": np.array([frame.attrs["population"] for frame in frames.values()]),
        "earlier_cases": np.array([frame.loc[:start, "cases"].max() for frame in frames.values()]),
        "reported0": LogNormal(np.log(data["new_cases"].bfill().iloc[0].to_numpy() / 7 + 1), 1.0),
        "reproduction": ej.RandomWalk(pooled(1.3, 0.2), 0.15, every=14),
        "case_fatality": ej.RandomWalk(pooled(0.04, 0.5), 0.2, every=30),
        "reporting": 0.25,
        "latent_days": 3.0,
        "infectious_days": 5.0,
        "dying_days": 10.0,
    }
    observe = {
        "new_cases": ej.NegativeBinomial("E -> I", fraction="reporting", dispersion=pooled(0.03, 0.5)),
        "new_deaths": ej.NegativeBinomial("H -> D", dispersion=HalfNormal(0.1)),
    }
    return ej.Problem(model, data, params, observe, start=start)


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, ["brazil"], argv)
    states = STATES[:3] if study.quick else STATES
    try:
        path = study.data / "states.csv" if study.data and study.data.is_dir() else study.data
        frames = {state: ej.read(path, place=state) if path else ej.datasets.brazil(state) for state in states}
    except ej.EpijaxError as error:
        study.say(f"Left out: everything, since this experiment has no published parameters to run. {error}")
        return
    began = time.perf_counter()
    posterior = study.judged("The states", ej.sample, problem(frames, 29 if study.quick else DAYS), draws=600)
    checks = {name: posterior.diagnostics[name] for name in ("rhat_max", "ess_bulk_min", "divergences")}
    study.row("diagnostics", {"parameters": len(posterior.summary()), **checks, "seconds": time.perf_counter() - began})
    for name, row in posterior.summary().filter(regex="_typical|_spread", axis=0).iterrows():
        study.row("pooled", {"parameter": name, **row})
    posterior.report(study.out / "report.html", title=f"{len(states)} Brazilian states, to 31 August 2020")
    study.finish({})


if __name__ == "__main__":
    main()

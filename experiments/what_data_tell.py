"""What Minas Gerais's counts to 13 July 2020 determine in the ramped SIRD, and which parameters matter."""

from collections.abc import Sequence

import ramped_sird as note
from _study import PLACES, Study, weekly

import epijax as ej

PLACE, DAYS = "minas-gerais", 125


def _deaths(run: ej.Trajectory) -> dict[str, object]:
    return {"deaths": run["D"][-1]}


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, [PLACE], argv)
    first = note.FIRST[PLACE]
    frame = study.read(PLACE, first, f"{note.LAST:%Y-%m-%d}")
    params = {"N": PLACES[PLACE].population, **dict(zip(note.NAMES, note.PUBLISHED[PLACE][0], strict=True))}
    figures = {}
    if frame is not None:
        priors = {**note.known(PLACE, frame), **note.bounds(111)}
        problem = ej.Problem(
            note.MODEL, weekly(frame, first, note.LAST), priors, note.NEW, start=first, steps_per_day=2
        )
        fitted = study.judged("Fit", ej.fit, problem)
        found = ej.identifiability(fitted)
        study.say(found.verdict)
        for name, error in found.standard_errors.items():
            study.row("identifiability", {"parameter": name, "fit": fitted.params[name], "relative error": error})
        profiles = ej.profile(fitted, note.NAMES, points=3 if study.quick else 21)
        profiles.to_csv(study.out / "profiles.csv", index=False)
        figures = {"identifiability": ej.plots.identifiability(found), "profiles": ej.plots.profile(profiles)}
        params = {**params, **note.known(PLACE, frame)}

    study.say("Sensitivity is at the note's published parameters; Sobol indices vary each by 10% either way.")
    elasticities = ej.elasticities(note.MODEL, params, DAYS, of="D", to=note.NAMES, start=first)
    ranges = {name: (0.9 * params[name], 1.1 * params[name]) for name in note.NAMES}
    indices = ej.sobol(note.MODEL, params, ranges, DAYS, _deaths, n=256 if study.quick else 8192)
    for name in note.NAMES:
        study.row(
            "sensitivity", {"parameter": name, "elasticity": elasticities[name].iloc[-1], **indices.loc["deaths", name]}
        )
    study.finish({**figures, "elasticities": ej.plots.elasticities(elasticities), "sobol": ej.plots.sobol(indices)})


if __name__ == "__main__":
    main()

"""The parts of a report that say how its numbers came about: the data, the fit, the estimates and the diagnostics."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from epijax._language import numeral, spoken, tr
from epijax._words import sentence, term, words
from epijax.analysis import checks as checking, findings
from epijax.inference.diagnostics import LEAST_ESS, PARETO_LIMIT, RHAT_LIMIT, scalars
from epijax.inference.groups import on_all_rows
from epijax.inference.posterior import Posterior
from epijax.problem.families import Binomial
from epijax.report import checks, panels
from epijax.report.diagram import flow_diagram
from epijax.report.numbers import count, number, of_counts, of_numbers
from epijax.report.page import Picture, Row, Section, Table
from epijax.scenarios.nowcast import incomplete_rows, nowcast
from epijax.surveillance.verdict import runs_in

_MOST_ESTIMATES = 24
_PANELS_IN_A_FIGURE, _MOST_PAIRS = 6, 4
_SUSPICIOUS = 2.5
"""Standard errors of a correlation that are worth a remark, though too few to sway the verdict."""


def notes(texts: Sequence[str]) -> Section | None:
    return Section(tr("Notes on the data"), items=list(texts)) if texts else None


def transmission(rt: xr.DataArray | None) -> Section | None:
    if rt is None:
        return None
    text = tr(
        "Above 1, infections grow. Rt was {first} at the start, and is {last} at the last data.",
        first=of_numbers(rt[:, 0]),
        last=of_numbers(rt[:, -1]),
    )
    caption = tr("The reproduction number over time: median, 50% and 95% ranges. The data say least about its end.")
    return Section(tr("Transmission"), [text], [Picture(panels.reproduction(rt), caption)])


def fit(posterior: Posterior, *, residuals: bool) -> Section:
    section = Section(tr("Data and fit"))
    for name in posterior.about.summed:
        section.pictures.append(against_data(posterior, name))
        if not residuals:
            continue
        scores = checking.residuals(posterior, name)
        caption = tr("If the model is right, residuals show no pattern over time, and 95% lie in the grey band.")
        section.pictures.append(Picture(checks.residuals(scores), caption))
        section.text += runs_in(scores, _SUSPICIOUS)
    return section


def against_data(posterior: Posterior, name: str) -> Picture:
    about, problem = posterior.about, posterior.problem
    predictive, observed = on_all_rows(posterior.groups, name)
    time = observed.get_index(observed.dims[0])
    measure = panels.row_unit(time, about.summed[name], about.periods.get(name), about.unit)
    column = problem.columns[name] if problem else None
    if column and isinstance(column.family, Binomial):
        trials = np.maximum(column.family.scale(column.rows.others), 1)
        measure = panels.measure_of(column, problem.calendar)
        predictive, observed = predictive / trials, observed / trials
    made = panels.against_fit(predictive, observed, measure, column.censoring if column else None)
    return Picture(
        made, tr("{name} as reported (dots), and the model's median with its 50% and 95% ranges.", name=sentence(name))
    )


def completed(posterior: Posterior) -> Section | None:
    problem = posterior.problem
    incomplete = [name for name, rows in incomplete_rows(posterior).items() if rows.any()] if problem else []
    if not incomplete:
        return None
    section = Section(tr("Reports still to come"))
    for name, draws in nowcast(posterior, seed=posterior.about.settings.seed)[incomplete].items():
        column, observed = problem.columns[str(name)], on_all_rows(posterior.groups, str(name))[1]
        rest = np.nansum((draws.to_numpy() - column.values[None]).reshape(len(draws), -1), axis=1)
        gain = of_counts(rest) if column.family.counts else of_numbers(rest)
        section.text.append(
            tr("The last rows of {name} are incomplete: expect them to gain {n} in all.", name=words(name), n=gain)
        )
        made = panels.against_fit(
            draws, observed, panels.measure_of(column, problem.calendar), name=tr("once all is in")
        )
        caption = tr(
            "{name} as reported so far (dots), and once all is in: median, 50% and 95% ranges.", name=sentence(name)
        )
        section.pictures.append(Picture(made, caption))
    return section


def estimates(posterior: Posterior, *, pictures: bool) -> Section:
    every, meanings = findings.prior_and_posterior(posterior), posterior.about.meanings
    assumed = [name for name, pair in every.items() if findings.repeats_prior(*pair)]
    said, draws = [tr("The data informed every estimate.")], every
    if assumed:
        listed = "; ".join(spoken(meanings.get(name, name)) for name in assumed[:_MOST_ESTIMATES])
        said = [tr("These estimates merely repeat their prior, so treat them as assumptions: {names}.", names=listed)]
    if len(draws) > _MOST_ESTIMATES:
        draws = dict(sorted(draws.items(), key=lambda item: "[" in item[0])[: _MOST_ESTIMATES // 2])
        said.append(tr("The table leaves out some elements of arrays; the saved posterior has them all."))
    rows: list[Row] = [
        [
            f"{sentence(meanings[name])} ({name})" if name in meanings else name,
            of_numbers(prior),
            of_numbers(after),
            tr("no") if name in assumed else tr("yes"),
        ]
        for name, (prior, after) in draws.items()
    ]
    header = [tr("Parameter"), tr("Prior (95%)"), tr("Posterior (95%)"), tr("Learnt from data")]
    section = Section(tr("Estimates"), [" ".join(said)], tables=[Table(header, rows)])
    if pictures and draws:
        caption = tr("What was assumed (prior, grey) against what is believed after the data (posterior, blue).")
        for part in np.array_split(list(draws), -(-len(draws) // _PANELS_IN_A_FIGURE)):
            section.pictures.append(
                Picture(checks.before_and_after({str(name): draws[name] for name in part}), caption)
            )
        _add_pairs(section, {name: after for name, (_, after) in every.items()})
    return section


def _add_pairs(section: Section, draws: dict[str, np.ndarray]) -> None:
    if correlated := checking.correlated(draws, _MOST_PAIRS):
        one, other, correlation = correlated[0]
        section.text.append(
            tr(
                "The strongest correlation is that of {one} and {other} ({r}), so take such estimates together.",
                one=one,
                other=other,
                r=numeral(correlation, ".2f"),
            )
        )
        caption = tr("The most correlated pairs of estimates. A thin cloud means that the data fix only a combination.")
        section.pictures.append(Picture(checks.pairs(draws, correlated), caption))
    elif len(draws) > 1:
        section.text.append(tr("No two estimates are notably correlated."))


def model(posterior: Posterior) -> Section:
    about = posterior.about
    flows = ", ".join(key.replace("->", "→") for key in about.flows)
    caption = (
        tr("The compartments and their flows: {flows}.", flows=flows)
        if flows
        else tr("The model's variables, each with its own equation.")
    )
    fixed = [f"{spoken(about.meanings.get(name, name))}: {number(value)}" for name, value in about.fixed.items()]
    text = [about.meanings.get("", ""), tr("Held fixed: {values}.", values="; ".join(fixed)) if fixed else ""]
    return Section(
        tr("The model"), [*filter(None, text)], [Picture(flow_diagram(about.compartments, about.flows), caption)]
    )


def diagnostics(posterior: Posterior, *, traces: bool) -> Section:
    found = posterior.diagnostics

    def under(limit: str) -> str:
        return tr("under {limit}", limit=limit)

    rows = [
        [tr("Agreement of the chains (largest R-hat)"), numeral(found["rhat_max"], ".3f"), under(numeral(RHAT_LIMIT))],
        [tr("Effective draws (fewest)"), count(found["ess_bulk_min"]), tr("{n} or more", n=LEAST_ESS)],
        [tr("Divergences"), tr("{n} of {all}", n=found["divergences"], all=found["draws"]), under("1%")],
        [tr("Proposals rejected for a failed solve"), count(found["failed_solves"]), tr("few")],
    ]
    if "pareto_k" in found:
        rows[2] = [
            tr("Fit of the Laplace approximation (Pareto k)"),
            numeral(found["pareto_k"], ".2f"),
            under(numeral(PARETO_LIMIT)),
        ]
    if found["solver_error"]:
        check = tr("Integration error (steps a {unit}: {n})", unit=term(posterior.about.unit), n=found["steps_per_day"])
        rows.append([check, numeral(found["solver_error"], ".4%"), under(numeral(0.003, ".1%"))])
    section = Section(
        tr("Diagnostics"), [posterior.verdict], tables=[Table([tr("Check"), tr("Found"), tr("Wanted")], rows)]
    )
    if traces:
        every = scalars(posterior.draws, posterior.about.strata)
        worst = [name for name in (found["rhat_max_of"], found["ess_bulk_min_of"]) if name in every]
        names = [*dict.fromkeys([*worst, *sorted(every, key=lambda name: "[" in name)])][:_PANELS_IN_A_FIGURE]
        caption = tr("Each chain's draws in order, the worst estimates first. They should overlap, with no drift.")
        section.pictures.append(Picture(checks.traces({name: every[name] for name in names}), caption))
    return section


def repeat(posterior: Posterior) -> Section:
    about = posterior.about
    settings = ", ".join(f"{name}={value!r}" for name, value in about.settings.stated().items())
    versions = ", ".join(f"{name} {version}" for name, version in about.versions.items())
    text = tr("The same data and seed give the same draws with {versions}.", versions=versions)
    return Section(tr("How to repeat this run"), [text], code=about.command or f"epijax.sample(problem, {settings})")


def command(line: str | None) -> Section | None:
    return Section(tr("How to repeat this run"), code=line) if line else None

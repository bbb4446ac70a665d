"""The reports of a backtest and of a sweep."""

from pathlib import Path

import pandas as pd
import xarray as xr

from epijax._files import PathLike
from epijax.analysis.backtest import Backtest
from epijax.inference.posterior import Posterior
from epijax.report import plots
from epijax.report.page import Picture, Section, Table, Trust, write_page
from epijax.report.posterior import backtest_section
from epijax.report.style import count, number, sentence, when, words
from epijax.report.trust import judge, track_record

_MOST_ROWS = 30


def write_backtest_report(backtest: Backtest, path: PathLike, title: str, notes: list[str], command: str) -> Path:
    doubts, checks = track_record(backtest)
    origins = backtest.scores["origin"]
    finding = (
        f"{origins.nunique()} forecasts, from {when(origins.min())} to {when(origins.max())}, against what happened."
    )
    trust = (
        Trust("care", "The record is mixed.", doubts + checks)
        if doubts
        else Trust("good", "The forecasts held up.", checks)
    )
    sections = [
        backtest_section(backtest),
        notes and Section("Notes on the data", items=notes),
        Section("How to repeat this run", code=command),
    ]
    return write_page(path, title, finding, trust, sections)


def write_sweep_report(
    posterior: Posterior,
    result: xr.Dataset,
    table: pd.DataFrame,
    bands: xr.Dataset,
    drawn: list[int],
    path: PathLike,
    command: str,
) -> Path:
    """`table` is the scenarios and their summaries, no change first; `bands` are those of its rows `drawn`."""
    averted = [name for name in table if name.endswith("_averted")]
    ranked = table.iloc[1:].sort_values(averted[-1], ascending=False)

    def cell(row: pd.Series, name: str) -> str:
        values = row[[name, f"{name}_low", f"{name}_high"]]
        return "failed" if values.isna().any() else "{} ({} to {})".format(*map(count, values))

    last = when(bands.get_index("date")[-1])
    finding = (
        f"Of {len(ranked):,} scenarios, “{ranked['name'].iloc[0]}” does best: {cell(ranked.iloc[0], averted[-1])} "
        f"{words(averted[-1])} by {last}."
    )
    trust = judge(posterior, None)
    if spoilt := result.attrs["failed"] + result.attrs["inaccurate"]:
        trust = Trust(
            "bad",
            "Some scenarios could not be solved.",
            [f"{spoilt:,} runs failed or are inaccurate; see flagged_draws in results.csv.", *trust.reasons],
        )
    columns = [name.replace("_averted", "") for name in averted] + averted
    rows = [
        [
            row["name"],
            *(number(row[c]) for c in ("factor", "start", "over")),
            "for good" if row["lasting"] > 1e8 else number(row["lasting"]),
            *(cell(row, name) for name in columns),
        ]
        for _, row in pd.concat([table.iloc[:1], ranked.iloc[:_MOST_ROWS]]).iterrows()
    ]
    text = (
        f"Expected reports from the last data to {last}: medians and 95% ranges. What is averted is paired draw "
        "by draw with no change."
    )
    if len(ranked) > _MOST_ROWS:
        text += f" The best {_MOST_ROWS} are shown; results.csv has all."
    header = ["Scenario", "Transmission ×", "From day", "Over days", "Lasting days", *map(sentence, columns)]
    pictures = [
        Picture(
            plots.fan(bands, str(name), labels=table["name"].iloc[drawn], unit="per day"),
            f"{sentence(str(name).removesuffix('_bands'))} with no change and in the best and worst "
            "scenarios, with 95% ranges.",
        )
        for name in bands
        if str(name).endswith("_bands")
    ]
    varied = [
        name
        for name in ("factor", "start", "lasting", "over")
        if ranked[name].nunique() > 1 and ranked[name].max() < 1e8
    ]
    if len(varied) >= 2 and len(ranked) >= 9:
        made = plots.heat_map(ranked.rename_axis("scenario").to_xarray(), averted[-1], *varied[:2])
        pictures.append(Picture(made, f"Median {words(averted[-1])}, by {varied[0]} and {varied[1]}."))
    sections = [
        Section("Scenarios", text, pictures, [Table(header, rows)]),
        Section("How to repeat this run", code=command),
    ]
    return write_page(
        path, f"Scenarios for {posterior._about['place'] or 'the saved forecast'}", finding, trust, sections
    )

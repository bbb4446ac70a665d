"""`epijax sweep`: a table of scenarios, from a saved forecast."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import epijax as ej
from epijax._errors import EpijaxError
from epijax._files import write_text
from epijax.cli import options as o
from epijax.cli.output import command_line, say, staged

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    forecast: Annotated[Path, typer.Argument(help="The folder that epijax forecast wrote, or its posterior.nc.")],
    scenarios: Annotated[
        Path,
        typer.Argument(
            help="A CSV or xlsx table. Columns: factor (on transmission), and if wanted name, start (days from now, "
            "or a date), over (days to phase in, 7) and lasting (days, for good)."
        ),
    ],
    out: o.Out,
    days: o.Days = 56,
    draws: Annotated[int, typer.Option(min=2, help="Posterior draws for each scenario.")] = 200,
    seed: o.Seed = 0,
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep all draws in this Zarr folder, and resume it.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    float32: Annotated[bool, typer.Option("--float32", help="Faster on most GPUs; its error is measured.")] = False,
) -> None:
    """Run a table of changes in transmission from a saved forecast, each against no change."""
    from epijax.analysis.findings import scenario_table
    from epijax.data.export import to_csv
    from epijax.report.batches import write_sweep_report
    from epijax.scenarios.table import read_scenarios

    run = {"days": days, "draws": draws, "seed": seed, "store": store, "scheduler": scheduler, "float32": float32}
    posterior = ej.load(forecast / "posterior.nc" if forecast.is_dir() else forecast)
    if posterior.problem is None:
        raise EpijaxError(
            f"{forecast} was not made by this version of epijax forecast. Run that again, or use epijax.sweep "
            "in Python."
        )
    problem = posterior.problem
    table = read_scenarios(scenarios, problem._time([problem._origin])[0])
    change = ej.Change("beta", "factor", start="start", over="over", lasting="lasting")
    over = table.drop(columns="name").clip(upper=1e9)
    with staged(out) as folder, ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        say(f"Running {len(table) - 1:,} scenarios on {draws} draws each...")
        same = {"days": days, "changes": change, "draws": draws, "seed": seed}
        reducers = [ej.reducers.total(column) for column in problem.observe]
        result = ej.sweep(posterior, over=over, reduce=reducers, store=store, client=client, float32=float32, **same)
        results = table.join(scenario_table(result))
        write_text(folder / "results.csv", to_csv(results.replace(float("inf"), float("nan")).round(2)))
        shown = _to_draw(results)
        bands = ej.sweep(
            posterior, over=over.iloc[shown], reduce=[ej.reducers.bands(c) for c in problem.observe], **same
        )
        command = command_line("sweep", [forecast, scenarios], {**run, "out": out})
        write_sweep_report(posterior, result, results, bands, shown, folder / "report.html", command)


def _to_draw(results: "pd.DataFrame") -> list[int]:
    """No change, and the scenarios that avert most and least."""
    averted = results.filter(regex="_averted$").iloc[1:, -1].fillna(0)
    return list(dict.fromkeys([0, int(averted.idxmax()), int(averted.idxmin())]))


def _connect(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise EpijaxError("--scheduler needs Dask. Install epijax with the extra [dask].") from None
    except (OSError, ValueError) as error:
        raise EpijaxError(f"No Dask scheduler answered at {address} ({error}). Check the address.") from None

"""`epijax demo`: both main jobs, on data that ship with the package."""

from pathlib import Path

import typer

from epijax.cli.options import Lang, Out, Seed
from epijax.cli.output import say, wrote


def demo(out: Out = Path("demo"), seed: Seed = 0, lang: Lang = "en") -> None:
    """Fit the 1978 boarding-school influenza outbreak, then forecast simulated admissions. Needs no network."""
    from epijax.jobs.demo import regions, school

    wrote(school(out, seed, lang, say), out)
    regions(out / "simulated", seed, lang, say)
    typer.echo(f"Open {out / 'report.html'} for the model, and {out / 'simulated' / 'report.html'} for the forecasts.")

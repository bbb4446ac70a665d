"""`epijax demo`: the main job on an outbreak that ships with the package."""

from pathlib import Path

import epijax as ej
from epijax._files import staged
from epijax.cli.options import Out, Seed
from epijax.cli.output import say, wrote


def demo(out: Out = Path("demo"), seed: Seed = 0) -> None:
    """Fit the 1978 boarding-school influenza outbreak and ask one what-if. Needs no network."""
    with staged(out) as stage:
        from numpyro.distributions import LogNormal

        from epijax.surveillance.outputs import command_line, write_run

        say("Fitting an SIR model to 14 days of influenza among 763 boys (BMJ 1978;1:578)...")
        params = {"N": 763, "beta": LogNormal(0.5, 0.5), "gamma": LogNormal(-1.0, 0.5)}
        problem = ej.Problem(
            ej.models.sir(), ej.datasets.boarding_school(), params, {"in_bed": ej.NegativeBinomial("I")}
        )
        posterior = ej.sample(problem, seed=seed)
        say(f"{posterior.verdict} Writing the report...")
        what_if = {
            "as it happened": None,
            "contacts halved from 24 January": ej.Change("beta", 0.5, start="1978-01-24"),
        }
        forecast = ej.forecast(posterior, days=21, scenarios=what_if, seed=seed)
        title = "Influenza in an English boarding school, 1978"
        write_run(
            stage.folder, posterior, forecast, title=title, command=command_line("demo", [], {"seed": seed, "out": out})
        )
    wrote(stage.moved, out)

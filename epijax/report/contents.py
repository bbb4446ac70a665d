"""`Contents`: what one posterior's report and summary are made from."""

from dataclasses import dataclass
from functools import cached_property

from epijax.analysis.backtest import Backtest
from epijax.analysis.findings import looks_back
from epijax.analysis.levels import Level
from epijax.inference.posterior import Posterior
from epijax.scenarios.forecast import Forecast
from epijax.surveillance.briefing import Briefing, briefing_of
from epijax.surveillance.verdict import Trust, judge


@dataclass(frozen=True, eq=False)
class Contents:
    posterior: Posterior
    forecast: Forecast | None
    """None for a posterior that was loaded without its problem."""
    backtest: Backtest | None
    levels: list[Level]
    title: str | None

    @cached_property
    def trust(self) -> Trust:
        return judge(self.posterior, self.backtest, self.forecast)

    @cached_property
    def briefing(self) -> Briefing | None:
        """Of the default model, unless its scenarios ask what would have been."""
        if self.forecast is None or not self.posterior.about.recipe or looks_back(self.forecast):
            return None
        return briefing_of(self.posterior, self.forecast)

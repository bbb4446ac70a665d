"""Changes to a model, and forecasts under them."""

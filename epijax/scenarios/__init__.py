"""Changes to a model, forecasts and sweeps."""

"""What is estimated from what: the calendar, observed columns, priors and the log density."""

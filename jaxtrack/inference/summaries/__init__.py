"""What to read off a filter's result: quantiles, forecasts and residuals."""

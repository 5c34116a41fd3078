"""Fits the regressors of `DDRForecaster`, whose forecasts are then corrected."""

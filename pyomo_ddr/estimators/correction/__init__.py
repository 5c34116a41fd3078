"""The search behind `DDRCorrector` and `DDRForecaster`."""

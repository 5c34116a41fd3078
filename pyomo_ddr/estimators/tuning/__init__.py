"""The candidates, folds and choice of `DDRRegressorCV`."""

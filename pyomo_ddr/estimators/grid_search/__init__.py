"""The candidates, folds and last fit of `DDRRegressorCV`."""

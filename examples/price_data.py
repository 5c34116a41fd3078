"""Turn public files of electricity prices into forecasting tasks, each split in time order."""

import argparse
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from timed_table import DataError, read_days

PJM_SOURCE = """\
PJM day-ahead prices, load forecasts and temperatures, collected by Donti, Amos and Kolter (Apache-2.0):
battery_storage/storage_data.csv in https://github.com/locuslab/e2e-model-learning"""
ICON_SOURCE = """\
Irish prices from the ICON challenge of Simonis, O'Sullivan, Mehta, Hurley and De Cauwer (CSPLib problem
59), as kept in https://github.com/JayMan91/aaai_predit_then_optimize (MIT)"""
PUBLISHED_SOURCE = """\
Day-ahead prices with the benchmark forecasts of Lago, Marcjasz, De Schutter and Weron (Apache-2.0):
forecasts/Forecasts_*_DNN_LEAR_ensembles.csv in https://github.com/jeslago/epftoolbox"""
PUBLISHED_FORECASTS = [
    *(f"DNN {name}" for name in (1, 2, 3, 4, "Ensemble")),
    *(f"LEAR {name}" for name in (56, 84, 1092, 1456, "Ensemble")),
]
PJM_COLUMNS = ["da_price", "load_forecast", "temp_dca"]
ICON_FEATURES = [
    "HolidayFlag",
    "DayOfWeek",
    "WeekOfYear",
    "Month",
    "ForecastWindProduction",
    "SystemLoadEA",
    "SMPEA",
]
LONGEST_FILLED_GAP = 12
FEWEST_DAYS = 10


@dataclass
class Task:
    """Features, standardised on the training days, and prices."""

    X_train: np.ndarray
    Z_train: np.ndarray
    X_test: np.ndarray
    Z_test: np.ndarray
    test_days: list
    feature_names: list


class Published(NamedTuple):
    """The real prices, and each forecast of them by its name. A frame's rows are days, its columns hours."""

    prices: pd.DataFrame
    forecasts: dict[str, pd.DataFrame]


def read_hourly(path, columns):
    """Return the dates, and for each column an array of shape (days, 24) with its short gaps filled."""
    table = read_days(path, columns, periods=24)
    _check_length(len(table) // 24)
    for end in table.index[[0, -1]]:
        if table.loc[end].isna().all():
            warnings.warn(f"{end.date()} is cut short, and is left out", stacklevel=2)
            table = table[table.index.date != end.date()]
    for name, values in table.items():
        # Filling a long gap would be inventing data.
        gaps = values.isna().groupby(values.notna().cumsum()).cumsum()
        if gaps.max() > LONGEST_FILLED_GAP:
            start = gaps.idxmax() - pd.Timedelta(hours=gaps.max() - 1)
            limit = f"at most {LONGEST_FILLED_GAP} are filled"
            raise DataError(f"{name} is missing for {gaps.max()} hours from {start}; {limit}")
    if blanks := [f"{count} in {name}" for name, count in table.isna().sum().items() if count]:
        warnings.warn(f"blanks filled by linear interpolation: {', '.join(blanks)}", stacklevel=2)
    table = table.interpolate(limit_direction="both")
    return list(table.index.date[::24]), [table[name].to_numpy(copy=True).reshape(-1, 24) for name in columns]


def read_published(path):
    """The real prices and the ten published forecasts of one market, from a .csv or .csv.gz file."""
    days, tables = read_hourly(path, ["Real price", *PUBLISHED_FORECASTS])
    index, hours = pd.DatetimeIndex(days, name="day"), pd.RangeIndex(24, name="hour")
    prices, *forecasts = (pd.DataFrame(table, index, hours) for table in tables)
    return Published(prices, dict(zip(PUBLISHED_FORECASTS, forecasts, strict=True)))


def read_battery(path):
    """Ten features for each day, and its 24 prices. The first 80% of the days are for training."""
    days, (price, load, temperature) = read_hourly(path, PJM_COLUMNS)
    yesterday, days = price[:-1], days[1:]
    season = 2 * np.pi * np.array([day.timetuple().tm_yday for day in days]) / 365
    features = {
        "yesterday's mean price": yesterday.mean(axis=1),
        "yesterday's price at 07:00": yesterday[:, 7],
        "yesterday's price at 17:00": yesterday[:, 17],
        "mean load forecast": load[1:].mean(axis=1),
        "load forecast at 07:00": load[1:, 7],
        "load forecast at 17:00": load[1:, 17],
        "mean temperature": temperature[1:].mean(axis=1),
        "weekend": [day.weekday() >= 5 for day in days],
        "sine of season": np.sin(season),
        "cosine of season": np.cos(season),
    }
    return _split(np.column_stack(list(features.values())), price[1:], days, list(features), share=0.8)


def read_half_hours(path):
    """Seven features and a price for each half-hour of each complete day. The first 70% are for training."""
    table = read_days(path, [*ICON_FEATURES, "SMPEP2"], periods=48)
    values = table.to_numpy().reshape(-1, 48, table.shape[1])
    complete = ~np.isnan(values).any(axis=(1, 2))
    if not complete.all():
        warnings.warn(f"days left out for blank cells or missing rows: {np.sum(~complete)}", stacklevel=2)
    days = list(table.index.date[::48][complete])
    _check_length(len(days))
    return _split(values[complete, :, :-1], values[complete, :, -1], days, ICON_FEATURES, share=0.7)


def from_command_line(read, description, source):
    """Read the file that the command line names, or exit with the reason why it cannot be read."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", help=source)
    path = parser.parse_args().path
    try:
        return read(path)
    except DataError as error:
        parser.exit(1, f"{path}: {error}.\nThis example reads {source}\n")


def _check_length(days):
    if days < FEWEST_DAYS:
        raise DataError(f"it has {days} usable days, and at least {FEWEST_DAYS} are needed")


def _split(X, Z, days, names, share):
    cut = int(share * len(days))
    training = X[:cut].reshape(-1, len(names))
    X = (X - training.mean(axis=0)) / np.where(np.ptp(training, axis=0) > 0, training.std(axis=0), 1)
    return Task(X[:cut], Z[:cut], X[cut:], Z[cut:], days[cut:], names)

"""
Correct a published forecast
============================

A battery buys and sells at tomorrow's hourly electricity prices. Its owner has a good forecast of them, and
wants better schedules from it.

The forecasts here are the benchmark of Lago, Marcjasz, De Schutter and Weron (Applied Energy 293, 2021):
``forecasts/Forecasts_NP_DNN_LEAR_ensembles.csv`` in `epftoolbox <https://github.com/jeslago/epftoolbox>`_
(Apache-2.0). Pass that file as the script's argument, or put it, gzipped, in the folder that ``DDR_DATA``
names. Without it the script makes up a market, and says so.
"""

import os
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from battery import battery_model
from price_data import PUBLISHED_SOURCE, from_command_line, read_published

import pyomo_ddr as ddr

# %%
# The data
# --------
# ``prices`` and each forecast have a row for each day and a column for each hour. The forecasts are those
# that were made at the time, a day ahead. We learn from the first half of the days, and test on the rest.


def made_up_market(days=728):
    random, hours = np.random.default_rng(0), np.arange(24)
    drift = random.normal(size=(days, 24)).cumsum(axis=1)
    expected = 40 - 5 * np.cos(4 * np.pi * (hours - 2) / 24) + drift
    prices, rough, good = (
        pd.DataFrame(expected + random.normal(scale=s, size=(days, 24))) for s in (2, 3, 0.3)
    )
    return prices, {"LEAR 56": rough, "LEAR Ensemble": good}


usual_file = Path(os.environ.get("DDR_DATA", ".")) / "Forecasts_NP_DNN_LEAR_ensembles.csv.gz"
if len(sys.argv) > 1:
    prices, forecasts = from_command_line(read_published, "Correct a published forecast.", PUBLISHED_SOURCE)
elif usual_file.exists():
    prices, forecasts = read_published(usual_file)
else:
    print("No file was given, so the prices and forecasts below are made up.")
    prices, forecasts = made_up_market()
past, future = slice(len(prices) // 2), slice(len(prices) // 2, None)

m = battery_model()
problem = ddr.Problem(m, predicted=m.price)

# %%
# Learn the correction
# --------------------
# "LEAR 56" is a lasso regression on the last 56 days. There are no features, so ``X`` is None. The corrector
# prints what it chose, and what that gained on days that it held out.

forecast = forecasts["LEAR 56"]
corrector = ddr.DDRCorrector(problem).fit(None, prices[past], forecast=forecast[past])

# %%
# The test days took no part in that choice. Regret is the profit that is lost against perfect foresight.

corrected = corrector.predict(None, forecast=forecast[future])
print(ddr.compare(problem, {"as published": forecast[future], "corrected": corrected}, None, prices[future]))

# %%
# One day
# -------
# This is the test day on which the correction gained most, so it is clearer than a typical one.

before, after = (ddr.metrics.regret(problem, prices[future], each) for each in (forecast[future], corrected))
day = [(before - after).argmax()]
ddr.plots.correction(corrector, None, forecast=forecast[future].iloc[day], outcome=prices[future].iloc[day])
plt.show()

# %%
# A forecast that is hard to improve
# ----------------------------------
# The ensemble averages four such regressions. Unless a correction clearly helps, the forecast is left
# as it is.

ddr.DDRCorrector(problem).fit(None, prices[past], forecast=forecasts["LEAR Ensemble"][past])

# %%
# Use it tomorrow
# ---------------
# The policy is one JSON file, which holds the battery's model too.

with tempfile.TemporaryDirectory() as folder:
    corrector.save(Path(folder) / "battery.json")
    policy = ddr.Policy.load(Path(folder) / "battery.json")

policy.decide(None, forecast=forecast[-1:]).load(m)
print("hours to buy in:", [hour for hour in m.hours if m.buy[hour].value > 1e-9])

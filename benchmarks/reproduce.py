"""Run the experiments of "Decision-Driven Regularization" (Loke, Tang, Xiao and Zhang).

Tables and figures go to results/. Finished runs are kept in results/cache, so the command can be stopped and
started again. Delete that folder to compute everything afresh, as you must after changing a method.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

from paper import illustrations, simulations
from paper.report import Report
from paper.runner import Runner

# Each experiment, with the optional packages that it needs.
EXPERIMENTS = {
    "illustration": (illustrations.illustration, ()),
    "bias-variance": (illustrations.bias_variance, ()),
    "times": (simulations.times, ()),
    "baseline": (simulations.baseline, ()),
    "calibration": (simulations.calibration, ()),
    "rivals": (simulations.rivals, ("pyepo", "xgboost")),
    "accuracy": (simulations.accuracy, ("xgboost",)),
    "grids": (simulations.grids, ("pyepo",)),
    "misspecification": (simulations.misspecification, ("pyepo",)),
    "sweeps": (simulations.sweeps, ("pyepo",)),
    "angles": (illustrations.angles, ()),
    "tuned": (simulations.tuned, ()),
}


def parse(arguments):
    listing = "\n".join(f"  {name:18}{run.__doc__}" for name, (run, _) in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="experiment", help="default: all of them")
    parser.add_argument("--quick", action="store_true", help="3 runs and short sweeps, written to quick/")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one for each core)")
    parser.add_argument("--no-figures", dest="figures", action="store_false", help="write tables only")
    parser.add_argument("--output", type=Path, default=Path(__file__).resolve().parents[1] / "results")
    options = parser.parse_args(arguments)

    options.names = options.names or list(EXPERIMENTS)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"unknown experiment {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    if options.jobs == 0:
        parser.error("--jobs cannot be 0.")
    needed = {package for name in options.names for package in EXPERIMENTS[name][1]}
    if options.figures:
        needed.add("matplotlib")
    if missing := sorted(package for package in needed if find_spec(package) is None):
        parser.error(f"not installed: {', '.join(missing)}. Run: pip install '.[paper]'")
    return options


def main(arguments=None):
    options = parse(arguments)
    folder = options.output / "quick" if options.quick else options.output
    cache = options.output / "cache"
    for needed in (folder, cache):
        needed.mkdir(parents=True, exist_ok=True)
    runner = Runner(cache / "runs.sqlite", options.quick, options.jobs)
    for name in options.names:
        report = Report(name, folder, options.figures)
        EXPERIMENTS[name][0](runner, report)
        print(report.write(), flush=True)
    print(f"Written to {folder}")


if __name__ == "__main__":
    main()

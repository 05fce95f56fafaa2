"""`estimate` on real surveys, beside what a user can look up for nothing."""

import time
import warnings

from tests.benchmarks.measuring import real_data
from tests.real_sets import REAL_SETS, miss, true_over_stated


def print_rows(name, data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        trials, start = REAL_SETS[name](data), time.perf_counter()
        results = [trial.estimate() for trial in trials]
        took, alone = time.perf_counter() - start, [trial.field_alone() for trial in trials]
    for quantity in trials[0].quantities:
        figures = miss(trials, results, quantity), miss(trials, alone, quantity)
        ratio = true_over_stated(trials, results, quantity)
        print(
            f"  {name:<25}{quantity:<21}{figures[0]:>9.3g}{figures[1]:>12.3g}{ratio:>14.2f}"
            f"{took:>6.0f}",
            flush=True,
        )
    for message in dict.fromkeys(str(each.message) for each in caught):
        print(f"    warned: {message}", flush=True)


def against_the_field():
    """the rms miss of `estimate` and of EGM2008-rebuilt alone, in mGal, m or arc seconds"""
    if not (data := real_data()):
        return
    print(f"  {'':<46}{'estimate':>9}{'field alone':>12}{'true / stated':>14}{'s':>6}")
    for name in REAL_SETS:
        print_rows(name, data)

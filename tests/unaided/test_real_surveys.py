"""`estimate` on real surveys with nothing set, beside the field that a user can look up."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import xcolloc as xc
from tests import real_sets
from tests.real_sets import DEFLECTIONS, DISTURBANCE, Z, miss, true_over_stated
from tests.support import G, as_published, normalised_errors, rms


def estimates(trials):
    return [trial.estimate() for trial in trials]


def miss_of_the_field(trials, quantity=G):
    return miss(trials, [trial.field_alone() for trial in trials], quantity)


def test_saral_against_the_ship(data):
    trials = real_sets.ship_line(data)
    results = estimates(trials)
    assert miss(trials, results) <= 2.75 and as_published(miss(trials, results), 2.61)
    assert as_published(miss_of_the_field(trials), 2.84)
    assert as_published(true_over_stated(trials, results), 1.22)
    with_mean = results[0][G].values - trials[0].truth[G].values
    assert as_published(rms(with_mean), 2.72)
    # The ship's own error is taken as 2 mGal.
    ratio = rms(with_mean / np.hypot(results[0][f"{G}_error"].values, 2))
    assert ratio > 0.7 and as_published(ratio, 0.88)


def test_depths_help_saral_at_the_equator(data):
    plain, with_depths = real_sets.equator(data), real_sets.equator(data, has_depths=True)
    assert as_published(miss_of_the_field(plain), 2.66)
    assert as_published(miss(plain, estimates(plain)), 2.28)
    assert as_published(miss(with_depths, estimates(with_depths)), 1.92)


def test_whole_cruises_that_are_held_out(data):
    trials = real_sets.sri_lanka(data)
    with pytest.warns(xc.CollocWarning, match="ended on a bound"):
        results = estimates(trials)
    assert miss(trials, results) <= 6.7 and as_published(miss(trials, results), 6.56)
    assert as_published(miss_of_the_field(trials), 6.77)
    assert as_published(true_over_stated(trials, results), 2.09)


def test_levelling_and_deflections_from_gravity_and_terrain(data):
    trials = real_sets.levelling(data, has_terrain=True)
    results, (north, east) = estimates(trials), DEFLECTIONS
    assert as_published(100 * miss(trials, results, Z), 4.03)
    assert as_published(100 * miss_of_the_field(trials, Z), 4.49)
    assert as_published(true_over_stated(trials, results, Z), 1.63)
    assert as_published(100 * results[0][f"{Z}_error"][:20].mean(), 2.4)
    assert as_published(miss(trials, results, north), 0.66)
    assert as_published(miss(trials, results, east), 0.67)
    assert as_published(miss_of_the_field(trials, north), 0.87)
    assert as_published(miss_of_the_field(trials, east), 1.24)


def test_stations_in_hills_with_no_terrain_model(data):
    trials = real_sets.new_mexico_blocks(data, 0.25)
    results = estimates(trials)
    assert as_published(miss(trials, results), 4.05)
    assert as_published(miss_of_the_field(trials), 9.44)
    assert as_published(true_over_stated(trials, results), 1.14)


def test_southern_africa_with_a_fifth_of_the_blocks_held_out(data):
    (trial,) = trials = real_sets.southern_africa(data)
    result, ds, held = trial.estimate(), trial.ds, trial.truth
    assert "water depths" in result.choices
    near = KDTree(np.c_[ds.lon, ds.lat]).query(np.c_[held.lon, held.lat], 15)[1]
    relief, ratios = ds.height.values[near].std(axis=1), normalised_errors(result, held, G)
    assert as_published(miss(trials, [result]), 3.84)
    assert as_published(miss_of_the_field(trials), 7.41)
    assert as_published(rms(ratios[relief < 50]), 1.02)
    assert as_published(rms(ratios[relief > 150]), 1.09)


def test_flight_lines_predict_a_line_that_is_left_out(data):
    trials = real_sets.flights(data)
    results = estimates(trials)
    assert "one row in" in results[0].choices
    assert 0.5 < rms(normalised_errors(results[0], trials[0].truth, DISTURBANCE)) < 1.5
    assert as_published(miss(trials, results, DISTURBANCE), 1.02)
    assert as_published(miss_of_the_field(trials, DISTURBANCE), 1.05)
    assert as_published(true_over_stated(trials, results, DISTURBANCE), 0.61)

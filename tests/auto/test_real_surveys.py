"""`estimate` on real surveys with nothing set, beside the field that a user can look up."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import xcolloc as xc
from tests import real_sets
from tests.real_sets import BOUGUER, DEFLECTIONS, DISTURBANCE, Z, miss, true_over_stated
from tests.support import G, as_published, close_to_published, normalised_errors, rms

pytestmark = pytest.mark.slow


def estimates(trials):
    return [trial.estimate() for trial in trials]


def miss_of_the_field(trials, quantity=G):
    return miss(trials, [trial.field_alone() for trial in trials], quantity)


def test_saral_against_the_ship(data):
    trials = real_sets.ship_line(data)
    results = estimates(trials)
    assert miss(trials, results) <= 2.75 and as_published(miss(trials, results), 2.61)
    assert close_to_published(miss_of_the_field(trials), 2.84)
    assert close_to_published(true_over_stated(trials, results), 1.09)
    with_mean = results[0][G].values - trials[0].truth[G].values
    assert as_published(rms(with_mean), 2.72)
    # The ship's own error is taken as 2 mGal.
    ratio = rms(with_mean / np.hypot(results[0][f"{G}_error"].values, 2))
    assert ratio > 0.7 and close_to_published(ratio, 0.85)


def test_saral_against_the_ship_with_a_field_to_degree_360(data):
    """The altimetry must then give the seamounts, which the full field would hide."""
    trials = real_sets.ship_line(data)
    field = xc.ReferenceField.named("EGM2008-rebuilt").truncate(360)
    results = [trials[0].estimate(reference=field)]
    assert miss(trials, results) <= 3.25 and 0.8 < true_over_stated(trials, results) < 1.2


def test_depths_help_saral_at_the_equator(data):
    plain, with_depths = real_sets.equator(data), real_sets.equator(data, has_depths=True)
    assert close_to_published(miss_of_the_field(plain), 2.66)
    assert as_published(miss(plain, estimates(plain)), 2.35)
    assert as_published(miss(with_depths, estimates(with_depths)), 2.00)


def test_whole_cruises_that_are_held_out(data):
    trials = real_sets.sri_lanka(data)
    results = estimates(trials)
    assert miss(trials, results) <= 6.7 and as_published(miss(trials, results), 6.62)
    assert close_to_published(miss_of_the_field(trials), 6.77)
    assert close_to_published(true_over_stated(trials, results), 2.29)


@pytest.mark.parametrize(("reference", "figure"), [("auto", 0.49), ("EGM2008", 0.45)])
def test_watches_of_one_cruise_that_are_held_out(data, reference, figure):
    trials = real_sets.watches(data, reference)
    (result,) = results = estimates(trials)
    assert miss(trials, results) <= 0.8 and as_published(miss(trials, results), figure)
    # The map is off the ship's level by the bias that it names.
    bias = float(result.biases_removed.split(", ")[1].split()[0])
    assert (trials[0].truth[G] - result[G]).mean() == pytest.approx(bias, abs=0.3)


@pytest.mark.parametrize(("seed", "figure"), [(1, 1.52), (2, 2.54)])
def test_blocks_of_a_detail_survey_that_are_held_out(data, seed, figure):
    trials = real_sets.blackfoot(data, seed=seed)
    found = miss(trials, estimates(trials), BOUGUER)
    assert found <= 2.75 and as_published(found, figure)


def test_a_later_survey_is_foretold_with_true_errors(data):
    trials = real_sets.later_survey(data)
    results = estimates(trials)
    assert as_published(miss(trials, results, BOUGUER), 1.78)
    assert close_to_published(true_over_stated(trials, results, BOUGUER), 0.94)


def test_clear_lake_with_a_fifth_of_the_blocks_held_out(data):
    trials = real_sets.clear_lake(data)
    results = estimates(trials)
    assert as_published(miss(trials, results, DISTURBANCE), 2.15)
    assert close_to_published(true_over_stated(trials, results, DISTURBANCE), 0.80)


def test_one_draped_flight_against_its_three_repeats(data):
    trials = [real_sets.east_victoria(data, flight)[0] for flight in range(4)]
    results = estimates(trials)
    assert all("along flight lines" in each.choices for each in results)
    assert as_published(miss(trials, results, DISTURBANCE), 0.90)
    assert close_to_published(true_over_stated(trials, results, DISTURBANCE), 0.96)


@pytest.mark.parametrize(("draw", "figure"), [(0, 2.12), (1, 1.52), (2, 2.54)])
def test_a_boat_survey_does_not_spoil_the_stations_around_it(data, draw, figure):
    alone, with_boat = (
        miss(trials, estimates(trials), BOUGUER)
        for trials in (real_sets.blackfoot(data, has_boat, draw) for has_boat in (False, True))
    )
    assert with_boat == pytest.approx(alone, rel=0.05) and as_published(alone, figure)


def test_levelling_and_deflections_from_gravity_and_terrain(data):
    trials = real_sets.levelling(data, has_terrain=True)
    results, (north, east) = estimates(trials), DEFLECTIONS
    assert as_published(100 * miss(trials, results, Z), 4.06)
    assert close_to_published(100 * miss_of_the_field(trials, Z), 4.49)
    assert close_to_published(true_over_stated(trials, results, Z), 1.78)
    assert close_to_published(100 * results[0][f"{Z}_error"][:20].mean(), 2.2)
    assert as_published(miss(trials, results, north), 0.63)
    assert as_published(miss(trials, results, east), 0.67)
    assert close_to_published(miss_of_the_field(trials, north), 0.88)
    assert close_to_published(miss_of_the_field(trials, east), 1.24)


def test_stations_in_hills_with_no_terrain_model(data):
    trials = real_sets.new_mexico_blocks(data, 0.25)
    results = estimates(trials)
    assert as_published(miss(trials, results), 4.00)
    assert close_to_published(miss_of_the_field(trials), 9.44)
    assert close_to_published(true_over_stated(trials, results), 1.13)


def test_southern_africa_with_a_fifth_of_the_blocks_held_out(data):
    (trial,) = trials = real_sets.southern_africa(data)
    result, ds, held = trial.estimate(), trial.ds, trial.truth
    assert "water depths" in result.choices
    near = KDTree(np.c_[ds.lon, ds.lat]).query(np.c_[held.lon, held.lat], 15)[1]
    relief, ratios = ds.height.values[near].std(axis=1), normalised_errors(result, held, G)
    assert as_published(miss(trials, [result]), 3.88)
    assert close_to_published(miss_of_the_field(trials), 7.41)
    assert close_to_published(rms(ratios[relief < 50]), 0.94)
    assert close_to_published(rms(ratios[relief > 150]), 1.01)


def test_flight_lines_predict_a_line_that_is_left_out(data):
    trials = real_sets.flights(data)
    results = estimates(trials)
    assert "one row in" in results[0].choices
    assert 0.5 < rms(normalised_errors(results[0], trials[0].truth, DISTURBANCE)) < 1.5
    assert as_published(miss(trials, results, DISTURBANCE), 1.03)
    assert close_to_published(miss_of_the_field(trials, DISTURBANCE), 1.05)
    assert close_to_published(true_over_stated(trials, results, DISTURBANCE), 0.71)

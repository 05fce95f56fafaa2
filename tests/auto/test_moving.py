"""Anything that moves has filtered noise, and each file is a group. All data are simulated."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import xcolloc as xc
from tests.support import G, rms, scatter

DISTURBANCE = "gravity_disturbance"
SEA = xc.TscherningRapp(amplitude=300, b=24, s=0.997).above(360)


def smooth(random, count, rows):
    values = gaussian_filter1d(random.normal(size=count), rows)
    return values / values.std()


def at_sea(lon, lat):
    at = xc.points(lon, lat)
    earth = xc.ReferenceField.named("EGM2008").evaluate(G, at)[G].values
    return at, earth + xc.simulate(SEA, at, G, seed=1)[G].values


def off_by(result, name, truth):
    return rms(result[name].values - truth) / rms(result[f"{name}_error"])


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2])
def test_a_draped_line_is_a_flight_with_true_errors(rng, every):
    truth, drape = 12 * smooth(rng, 660, 13), 330 + 15 * smooth(rng, 660, 13)
    at = xc.points(145 + np.arange(660) / 600, np.full(660, -36), drape + 3 * smooth(rng, 660, 1.3))
    line = at.assign({DISTURBANCE: ("point", truth + 0.9 * smooth(rng, 660, 2.7))})
    result = line.isel(point=slice(None, None, every)).colloc.estimate(DISTURBANCE, at)
    assert "along flight lines" in result.choices and "usual for an aircraft" in result.choices
    assert 0.5 < off_by(result, DISTURBANCE, truth) < 2


def test_a_platform_that_is_declared_holds(rng):
    at, truth = at_sea(np.linspace(-30, -29, 80), np.full(80, -10))
    ds = at.assign({G: ("point", truth + rng.normal(size=80))})
    plans = [
        str(ds.colloc.declare(G, platform=each).colloc.plan(G, at, reference="EGM2008"))
        for each in ("ship", "ground")
    ]
    assert ["a bias for each cruise" in each for each in plans] == [True, False]
    with pytest.raises(xc.CollocError, match="platform"):
        ds.colloc.declare(G, platform="submarine")


@pytest.mark.slow
def test_a_ship_whose_rows_are_in_no_order_is_still_mapped(rng):
    at, truth = at_sea(*rng.uniform((-30, -10), (-29, -9), (60, 2)).T)
    ds = at.assign({G: ("point", truth + rng.normal(size=60))}).colloc.declare(G, platform="ship")
    result = ds.colloc.estimate(G, at, progress=False)
    assert "separate readings" in result.choices and rms(result[G].values - truth) < 2


@pytest.mark.slow
def test_thinning_keeps_a_seamount_on_a_smooth_plain(rng):
    along = 0.005 * np.arange(300)
    truth = 10 * np.sin(15 * along) + 30 / (1 + ((along - 0.72) * 93 / 3) ** 2) ** 1.5
    at, noise = xc.points(along - 60, 33 + 0.01 * along), 0.7 * smooth(rng, 300, 1.5)
    ship = at.assign({G: ("point", truth + noise)}).colloc.declare(G, platform="ship")
    result = ship.colloc.estimate(G, at, reference=None, progress=False)
    assert np.abs(result[G].values - truth).max() < 4


@pytest.mark.slow
def test_files_are_numbered_and_stay_apart_beside_one_label(rng):
    files = []
    for k in range(3):
        at = scatter(60, (10, 10.3, 46, 46.3), seed=k).drop_vars("azimuth")
        values = 10 * np.sin(20 * at.lon.values) + 5 * k + rng.normal(0, 0.3, 60)
        files.append(at.assign({G: ("point", values), "survey": ("point", np.ones(60))}))
        files[-1].encoding["source"] = f"day{k}.csv"
    ds = xc.combine(xc.combine(*files[:2]), files[2])
    np.testing.assert_array_equal(ds.coords["file"], np.repeat(range(3), 60))
    assert ds.file.paths.split() == ["day0.csv", "day1.csv", "day2.csv"]
    assert ds.to_dataframe().to_numpy(float).shape[0] == 180
    result = ds.colloc.estimate(G, at, reference=None, progress=False)
    assert (result[G] - 10 * np.sin(20 * at.lon)).std() < 0.25


@pytest.mark.slow
def test_a_line_sailed_twice_is_better_than_once():
    leg, misses = np.linspace(-30, -29.6, 320), []
    ship, truth = at_sea(np.r_[leg, leg[::-1]], np.repeat([-10, -9.9997], 320))
    ship["time"] = "point", np.datetime64("2020", "s") + np.arange(640) * np.timedelta64(60, "s")
    at, beside = at_sea(np.linspace(-29.95, -29.65, 40), np.full(40, -9.98))
    for rng in map(np.random.default_rng, range(3)):
        ship[G] = "point", truth + 0.3 * smooth(rng, 640, 4) + rng.normal(0, 0.15, 640)
        for each in ship.isel(point=slice(320)), ship:
            misses.append((each.colloc.estimate(G, at, progress=False)[G].values - beside).std())
    assert rms(misses[1::2]) < rms(misses[::2])


@pytest.mark.slow
def test_each_file_at_sea_is_a_cruise_with_its_bias_and_its_noise(rng):
    along, files = np.linspace(-0.6, 0.6, 100), []
    for k, (bias, noise) in enumerate(zip([12, -9, 3, -14, 8, 0], [1] * 5 + [5], strict=True)):
        across = np.full(100, 0.25 * (k // 2) - 0.25)
        at, truth = at_sea(*(np.array([along, across][:: (-1) ** k]) - [[30], [10]]))
        files.append(at.assign({G: ("point", truth + bias + rng.normal(0, noise, 100))}))
        files[-1].encoding["source"] = f"cruise{k}.xyz"
    at, truth = at_sea(np.linspace(-30.5, -29.5, 40), np.full(40, -10))
    result = xc.combine(*files).colloc.estimate(G, at, progress=False)
    assert (result[G].values - truth).std() < 0.7 and off_by(result, G, truth) < 2
    (line,) = [each for each in result.choices.splitlines() if "single groups" in each]
    label, level = line.split(": ")[1].split()[:2]
    assert label == "5" and float(level.rstrip(",")) == pytest.approx(5, rel=0.25)


def test_copies_of_benchmarks_count_once(rng):
    field, marks = xc.ReferenceField.builtin(60), scatter(20, (10.1, 10.9, 46.1, 46.9))
    heights = field.evaluate("geoid_height", marks).geoid_height.values
    marks["geoid_height"] = "point", heights + rng.normal(0, 0.01, 20)
    geoid = field.evaluate("geoid_height", xc.grid((10, 11, 46, 47), 0.05))
    once, twice = (geoid.colloc.fit_levelling(marks.isel(point=[*range(20)] * k)) for k in (1, 2))
    assert twice.leave_one_out_rms == pytest.approx(once.leave_one_out_rms)


@pytest.mark.slow
def test_a_smooth_field_under_lines_with_gaps_is_taken_for_no_filter_and_no_offset(rng):
    steps = np.flatnonzero(np.arange(800) // 40 % 5 != 2)
    x, y = (axis.ravel() for axis in np.meshgrid(0.65 * steps, 70.0 * np.arange(5)))
    east, north = rng.uniform(-30, 550, 3000), rng.uniform(-30, 310, 3000)
    squares = ((x[:, None] - east) ** 2 + (y[:, None] - north) ** 2) / 200
    truth = ((1 - squares) * np.exp(-squares)) @ rng.normal(0, 10, 3000)
    for middle in 130 + 70j, 390 + 210j:
        truth += 45 * np.exp(-((np.abs(x + 1j * y - middle) / 70) ** 2))
    at, name = xc.points(10 + x / 111.2, y / 111.2, 3000), "gravity_disturbance"
    truth += xc.ReferenceField.named("EGM2008").evaluate(name, at)[name].values
    noise = np.convolve(rng.normal(0, 1.5, len(x)), np.ones(9) / 9, "same")
    ds = at.assign({name: ("point", truth + noise)})
    result = ds.colloc.estimate(name, at.isel(point=slice(None, None, 5)), progress=False)
    assert rms(result[name].values - truth[::5]) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "count", "apart", "depth", "variance"),
    [(13, 6, 40, 30000, 600), (39, 6, 20, 8000, 600), (23, 2, 30, 15000, 600)],
    ids=["a line stands out", "lines mislead one another", "a stretch opposes the field"],
)
def test_chance_takes_nothing_from_sound_lines_that_never_cross(
    seed, count, apart, depth, variance
):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(150), apart * np.arange(count)))
    at = xc.points(10 + x / 111.2, y / 111.2, 3000)
    truth = xc.simulate(xc.Layers([4e3, depth], [30, variance]), at, DISTURBANCE, seed=seed)
    truth = truth.colloc.restore(xc.ReferenceField.named("EGM2008"))[DISTURBANCE].values
    noise = 0.55 * smooth(np.random.default_rng(0), len(x), 2)
    ds = at.assign({DISTURBANCE: ("point", truth + noise)})
    assert rms(ds.colloc.estimate(DISTURBANCE, at)[DISTURBANCE].values - truth) < 0.7

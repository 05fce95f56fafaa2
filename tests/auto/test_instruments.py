"""Lines and grids as they really come: edited, rounded, and joined. All data are simulated."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import xcolloc as xc
from tests.support import G, rms

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xcolloc.CollocWarning")]
KM = 1 / 111.2
# The standard deviation of a Gaussian filter, over the wavelength that it halves.
SIGMA = 0.1874
MASSES = np.random.default_rng(0).uniform((-15, -15, 2, -1), (75, 75, 6, 1), (1500, 4))


def sites(x, y, height):
    return xc.points(-30 + np.ravel(x) * KM, np.ravel(y) * KM, height)


def local_field(x, y, height):
    """Of point masses, in mGal. x and y are in km."""
    east, north, depth, size = MASSES.T
    below = depth + height / 1e3
    squares = (np.ravel(x)[:, None] - east) ** 2 + (np.ravel(y)[:, None] - north) ** 2 + below**2
    return (below / squares**1.5 @ (30 * size * depth)).reshape(np.shape(x))


def field(x, y, height):
    earth = xc.ReferenceField.named("EGM2008").evaluate(G, sites(x, y, height))[G].values
    return local_field(x, y, height) + earth.reshape(np.shape(x))


def lines(rng, *, step, resolution, noise, height=0.0, count=8, ties=2, length=60.0):
    """Return a survey, whose field and noise have passed a Gaussian filter, and its true values."""
    sigma = SIGMA * resolution / step
    pad = int(4 * sigma) + 1
    along = np.arange(-pad, length / step + pad) * step
    x, y = np.meshgrid(along, rng.uniform(2, 5) + np.arange(count) * 0.9 * length / count)
    x[1::2] = x[1::2, ::-1]
    across, up = np.meshgrid((np.arange(ties) + 0.5) * length / max(ties, 1), along, indexing="ij")
    x, y = np.vstack([x, across]), np.vstack([y, up])
    truth = field(x, y, height)
    white = noise * (2 * np.pi**0.5 * sigma) ** 0.5 * rng.normal(size=x.shape)
    values = gaussian_filter1d(truth + white, sigma)
    x, y, truth, values = (a[:, pad:-pad].ravel() for a in (x, y, truth, values))
    seconds = np.arange(len(x)) * step * 1e3 / (70 if height else 5)
    time = np.datetime64("2020-01-01") + (1e3 * seconds).astype("timedelta64[ms]")
    return sites(x, y, height).assign({G: ("point", values), "time": ("point", time)}), truth


def on_its_lines(ds, survey, truth):
    """Return the miss, its ratio to the stated error, and the result."""
    some = slice(None, None, len(truth) // 400)
    result = ds.colloc.estimate(G, survey.isel(point=some).drop_vars([G, "time"]), progress=False)
    miss = rms(result[G].values - truth[some])
    return miss, miss / rms(result[f"{G}_error"]), result


def test_a_flight_with_a_quarter_of_its_rows_missing_is_the_same_flight(rng):
    flight, truth = lines(rng, step=0.14, resolution=6, noise=1.0, height=1500)
    whole = on_its_lines(flight, flight, truth)
    edited = on_its_lines(flight.isel(point=rng.random(len(truth)) > 0.25), flight, truth)
    assert edited[:2] == pytest.approx(whole[:2], rel=0.15) and whole[1] < 1.3
    assert "along flight lines" in edited[2].choices and "become" not in edited[2].choices


@pytest.mark.parametrize(
    ("height", "step", "resolution", "is_labelled"),
    [(1500, 0.14, 6, True), (1500, 0.14, 6, False), (0, 0.3, 2, True)],
)
def test_an_older_survey_with_a_longer_filter_does_not_spoil_a_good_one(
    rng, height, step, resolution, is_labelled
):
    good, truth = lines(rng, step=step, resolution=resolution, noise=1.0, height=height)
    old, _ = lines(rng, step=1.8 * step, resolution=3.5 * resolution, noise=3.0, height=height)
    both = xc.combine(good, old.assign(time=old.time - np.timedelta64(9000, "D")))
    both = both if is_labelled else both.drop_vars("file")
    miss, ratio, result = on_its_lines(both, good, truth)
    assert miss < 1.1 * on_its_lines(good, good, truth)[0] and 0.7 < ratio < 1.3
    assert "measured in another way" in result.choices


def test_a_flight_does_not_deny_the_short_waves_of_stations(rng):
    flight, truth = lines(rng, step=0.24, resolution=12, noise=1.5, height=1500)
    x, y = rng.uniform(0, 60, (2, 400))
    stations = sites(x, y, 0).assign({G: ("point", field(x, y, 0) + rng.normal(0, 0.3, 400))})
    both = xc.combine(flight, stations.colloc.declare(G, platform="ground"))
    miss, ratio, _ = on_its_lines(both, flight, truth)
    assert miss < 0.5 * rms(flight[G].values - truth) and 0.7 < ratio < 1.4


def test_a_ships_soft_filter_leaves_true_errors_on_lines_that_never_cross(rng):
    ship, truth = lines(rng, step=0.15, resolution=3, noise=1.0, count=4, ties=0, length=40)
    assert 0.7 < on_its_lines(ship, ship, truth)[1] < 1.4


def test_values_that_repeat_by_rounding_hide_no_filter(rng):
    ship, truth = lines(rng, step=0.005, resolution=1.5, noise=1.0, count=3, ties=1, length=15)
    _, ratio, result = on_its_lines(ship.assign({G: ship[G].round(1)}), ship, truth)
    resolution = float(result.choices.split("resolution of ")[1].split()[0].replace(",", ""))
    assert 700 < resolution < 1800 and ratio < 1.45


def grid(rng, *, step, nodes, resolution, error):
    x, y = np.meshgrid(*[30 + step * (np.arange(nodes) - nodes / 2)] * 2)
    local, errors = local_field(x, y, 0), gaussian_filter(rng.normal(size=x.shape), 2)
    truth = field(x, y, 0)
    values = truth - local + gaussian_filter(local, SIGMA * resolution / step, mode="nearest")
    values += error * errors / errors.std()
    at = xc.grid((-30 + x.min() * KM, -30 + x.max() * KM, y.min() * KM, y.max() * KM), step * KM)
    return at.assign({G: (("lat", "lon"), values)}), truth


def test_a_fine_grid_wins_beside_a_coarse_one(rng):
    coarse, _ = grid(rng, step=5, nodes=15, resolution=25, error=3)
    fine, truth = grid(rng, step=1, nodes=30, resolution=3, error=0.5)
    result = xc.combine(coarse, fine).colloc.estimate(G, fine.drop_vars(G), progress=False)
    miss = rms(result[G].values - truth)
    assert result.choices.count("a grid, with a resolution") == 2
    assert miss < 1.25 and 0.7 < miss / rms(result[f"{G}_error"]) < 1.4


def test_a_smooth_grid_keeps_the_errors_that_are_declared_for_it(rng):
    published, truth = grid(rng, step=2, nodes=30, resolution=8, error=2)
    at = published.drop_vars(G)
    result = published.colloc.declare(G, noise=2).colloc.estimate(G, at, progress=False)
    assert 0.5 < rms(result[G].values - truth) / rms(result[f"{G}_error"]) < 2


def test_a_lattice_of_stations_with_some_more_between_them_is_no_published_grid(rng):
    lattice = np.reshape(np.meshgrid(*[5.0 * np.arange(20)] * 2), (2, -1))
    x, y = np.hstack([lattice, rng.uniform(30, 60, (2, 30))])
    void = -0.08 * (1 + ((x - 45) ** 2 + (y - 45) ** 2) / 15**2) ** -1.5
    at, name = xc.points(10 + x / 78e3, 45.5 + y / 111e3), "bouguer_anomaly"
    ds = at.assign({name: ("point", void + rng.normal(0, 0.005, len(x)))})
    assert rms(ds.colloc.estimate(name, at, progress=False)[name].values - void) < 0.003


@pytest.mark.parametrize("infill", [1, "a lattice"])
def test_a_wide_lattice_of_stations_with_heights_is_no_published_grid(rng, infill):
    lattice = np.reshape(np.meshgrid(*[2.0 * np.arange(20)] * 2), (2, -1))
    x, y = np.hstack([lattice, [[9.3], [9.4]] if infill == 1 else 10.1 + lattice / 5])
    at, truth = sites(x, y, 1000), field(x, y, 1000)
    ds = at.assign({G: ("point", truth + rng.normal(0, 0.05 if infill == 1 else 1, len(x)))})
    result = ds.colloc.estimate(G, at, progress=False)
    assert rms(result[G].values - truth) < 1.05 * rms(ds[G].values - truth)
    assert "a grid" not in result.choices


def sparse_cruise(rng, step, year):
    ship, _ = lines(rng, step=step, resolution=4 * step, noise=2.0, count=2, ties=1)
    return ship.assign(time=ship.time - np.timedelta64(365 * (2020 - year), "D"))


@pytest.mark.parametrize("others", ["two old cruises", "stations", "its own stops"])
def test_a_cruise_keeps_its_filter_beside_rows_of_another_kind(rng, others):
    ship, truth = lines(rng, step=0.1, resolution=2.5, noise=1.0, count=5)
    if others == "stations":
        x, y = rng.uniform(0, 60, (2, 60))
        ds = xc.combine(ship, sites(x, y, 0).assign({G: ("point", field(x, y, 0))}))
    elif others == "two old cruises":
        ds = xc.combine(ship, sparse_cruise(rng, 1.5, 1980), sparse_cruise(rng, 1.2, 1990))
    else:
        repeats = np.where(np.arange(len(truth)) % 500 == 250, 1200, 1)
        ds = ship.isel(point=np.repeat(np.arange(len(truth)), repeats))
        adrift = 5e-5 * rng.normal(size=(2, repeats.sum())) * np.repeat(repeats > 1, repeats)
        ds = ds.assign_coords(lon=ds.lon + adrift[0], lat=ds.lat + adrift[1])
        ds["time"] = (
            "point",
            ship.time.values[0] + np.arange(repeats.sum()) * np.timedelta64(20, "s"),
        )
    miss, ratio, result = on_its_lines(ds, ship, truth)
    assert miss < 1.1 * on_its_lines(ship, ship, truth)[0] and 0.6 < ratio < 1.4
    assert f"{G}: filtered along its lines" in result.choices


def test_rows_that_become_a_variable_do_so_in_chunks_and_only_in_their_order(rng):
    flight, _ = lines(rng, step=0.5, resolution=6, noise=1.0, height=1500, count=4)
    ship, _ = lines(rng, step=0.5, resolution=3, noise=1.0, count=3)
    ds, at = xc.combine(flight, ship), sites(*rng.uniform(0, 60, (2, 50)), 0)
    result = ds.colloc.estimate(G, at, progress=False)
    chunked = ds.chunk(point=500).colloc.estimate(G, at, progress=False)
    assert rms(chunked[G] - result[G]) < 0.1 * rms(result[f"{G}_error"])
    with pytest.raises(xc.CollocError, match="in their old order"):
        result.colloc.plan_used.run(xc.combine(ship, flight), at)

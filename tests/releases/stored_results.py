"""Simulated observations, one set for each way in which `estimate` prepares them."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xcolloc as xc
from tests.support import G, N, gamma, repeat_passes, scatter, with_added

FIELD = xc.ReferenceField.builtin(name="EGM2008")
SIGNAL = xc.TscherningRapp(60, 24, 0.998).residual_to(FIELD)
DISTURBANCE, BOUGUER = "gravity_disturbance", "bouguer_anomaly"


def coarse_terrain():
    return xc.Terrain(xc.open_sample("terrain").coarsen(lon=4, lat=4, boundary="trim").mean())


def simulated(at, name, noise):
    ds = xc.simulate(SIGNAL, at, name, noise=noise).colloc.restore(FIELD)
    return at.drop_vars("azimuth", errors="ignore").assign({name: ("point", ds[name].values)})


def as_observed_gravity(ds, name):
    rough = 1e5 * gamma(ds.lat.values, ds.height.values)
    blank = ds.assign(gravity=("point", rough)).drop_vars(name)
    normal = rough - blank.colloc.reduce_gravity()[G].values
    return blank.assign(gravity=("point", normal + ds[name].values))


def passes():
    """With times and no arcs."""
    ds = simulated(repeat_passes((0, 2, -12, -10), 6, 2), N, 0.03)
    seconds = 3000 * ds.arc.values + np.arange(ds.sizes["point"])
    return ds.drop_vars("arc").assign_coords(time=("point", seconds.astype("datetime64[s]")))


def depths_as_heights():
    ds = as_observed_gravity(simulated(scatter(80, (-30, -29.5, 10, 10.5)), G, 0.5), G)
    return ds.assign_coords(height=ds.height.copy(data=np.full(80, -4000.0)))


def stations_and_flights():
    """In one variable, so that the flown rows are split off, and then thinned."""
    ground = simulated(scatter(120, (10, 10.6, 46, 46.6), height=(300, 900)), G, 0.5)
    lines = xc.points(np.repeat([10.2, 10.4], 300), np.tile(np.linspace(46, 46.6, 300), 2), 4000)
    noise = gaussian_filter1d(np.random.default_rng(1).normal(size=600), 8)
    flown = with_added(simulated(lines, DISTURBANCE, 0), DISTURBANCE, noise / noise.std())
    both = as_observed_gravity(ground, G), as_observed_gravity(flown, DISTURBANCE)
    return xr.concat(both, "point").assign(gravity_error=("point", np.full(720, 0.5)))


def stations():
    return xc.open_sample("stations").isel(point=slice(120))


def ready_made_bouguer():
    ds = stations()
    smooth = 5 * np.sin(8 * ds.lon.values) * np.cos(9 * ds.lat.values)
    noise = np.random.default_rng(0).normal(0, 0.2, len(smooth))
    return ds.assign({BOUGUER: ("point", smooth + noise, {"units": "mGal"})})

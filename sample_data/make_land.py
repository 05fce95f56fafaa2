"""Make the simulated land survey: python sample_data/make_land.py. It needs harmonica.

The true field is EGM2008, plus a random field, plus the attraction of the terrain's short waves.
"""

from pathlib import Path

import boule
import harmonica
import numpy as np
import pandas as pd
import xarray as xr

import xcolloc as xc

HERE = Path(__file__).parent
STEP, METRES = 0.0125, 111_195.0
LON, LAT = 9.5 + STEP * np.arange(161), 45.6 + STEP * np.arange(145)
NARROWING = np.cos(np.radians(46.5))
PLATE = 2 * np.pi * 6.6743e-11 * 2670
NOISE, BENCHMARK_NOISE = 0.3, 0.01  # mGal, m


def mountains(random):
    """Heights, and the same without the waves shorter than a degree."""
    north, east = np.fft.fftfreq(len(LAT), STEP), np.fft.fftfreq(len(LON), STEP * NARROWING)
    cycles = np.hypot(north[:, None], east)
    spectrum = np.fft.fft2(random.normal(size=cycles.shape)) * np.hypot(cycles, 2.5) ** -2
    whole, smooth = (np.fft.ifft2(spectrum * kept).real for kept in (True, cycles <= 1))
    return np.round(1400 + 300 * whole / whole.std()), 1400 + 300 * smooth / whole.std()


def true_values(heights, smooth, row, column):
    """The sites, their gravity anomalies in mGal and their height anomalies in metres."""
    x, y = np.meshgrid(LON * METRES * NARROWING, LAT * METRES)
    wide, high = STEP * METRES * NARROWING / 2, STEP * METRES / 2
    sides = x - wide, x + wide, y - high, y + high, *np.sort([heights, smooth], axis=0)
    prisms = np.column_stack([side.ravel() for side in sides])
    place = x[row, column], y[row, column], heights[row, column]
    gravity, potential = (
        harmonica.prism_gravity(place, prisms, 2670 * np.sign(heights - smooth).ravel(), field)
        for field in ("g_z", "potential")
    )
    depth = np.maximum(smooth - heights, 0)[row, column]
    gravity, potential = gravity - 2e5 * PLATE * depth, potential - PLATE * depth**2
    at, field = (
        xc.points(LON[column], LAT[row], place[2]),
        xc.ReferenceField.builtin(name="EGM2008"),
    )
    names, model = ["gravity_anomaly", "height_anomaly"], xc.TscherningRapp(40, 24, 0.9985)
    rest = xc.simulate(model.residual_to(field), at, names)[names] + field.evaluate(names, at)
    anomaly = rest.gravity_anomaly.values + gravity - 2e5 * potential / 6371e3
    return at, anomaly, rest.height_anomaly.values + potential / 9.8


def main():
    random = np.random.default_rng(1984)
    heights, smooth = mountains(random)
    attrs = {"units": "m", "long_name": "simulated height above sea level"}
    xr.Dataset(
        {"elevation": (("lat", "lon"), heights.astype(np.int16), attrs)},
        {"lat": LAT, "lon": LON},
        {"title": "Simulated terrain", "history": "sample_data/make_land.py"},
    ).to_netcdf(HERE / "terrain_simulated.nc", encoding={"elevation": {"zlib": True}})

    row, column = np.unravel_index(random.choice(97 * 105, 900, replace=False), (97, 105))
    at, anomaly, _ = true_values(heights, smooth, row + 24, column + 28)
    height = at.height.values
    normal = boule.GRS80.normal_gravity((None, at.lat.values, height))
    air = 0.874 - 9.9e-5 * height + 3.56e-9 * height**2
    gravity = normal + anomaly - air + random.normal(0, NOISE, len(height))
    _write(at, "stations", gravity=gravity.round(2))

    at, anomaly, zeta = true_values(
        heights, smooth, *random.integers((36, 44), (108, 116), (25, 2)).T
    )
    geoid = zeta + (anomaly * 1e-5 - PLATE * at.height.values) * at.height.values / 9.8
    datum = 0.4 + 0.1 * (at.lat.values - 46.5) + random.normal(0, BENCHMARK_NOISE, 25)
    _write(at, "benchmarks", geoid_height=(geoid + datum).round(3))


def _write(at, name, **values):
    columns = {role: at[role].values.round(4) for role in ("lon", "lat", "height")}
    pd.DataFrame(columns | values).to_csv(HERE / f"{name}_simulated.csv", index=False)


if __name__ == "__main__":
    main()

"""Terrain effects beside harmonica's prisms, at scale, and in a closed loop."""

import os
import warnings

import harmonica
import numpy as np
import xarray as xr

import xcolloc as xc
from tests.benchmarks.measuring import apart, real_data, report, seconds, warm_seconds
from tests.support import G, R, rms

METRES, ROCK = R * np.pi / 180, 2670
PLATE = 2 * np.pi * 6.6743e-11 * ROCK
D, Z = "gravity_disturbance", "height_anomaly"


def prisms():
    """the residual terrain at the 2,920 New Mexico stations, to 99 km"""
    if not (data := real_data()):
        return
    warnings.filterwarnings("ignore", "The terrain model ends")
    folder = data / "new_mexico"
    top, at = xc.read_gravsoft(folder / "nmdtm", grid=1).value, xc.read_gravsoft(folder / "nmfa")
    coarse = xc.read_gravsoft(folder / "nmdtm30").value
    axes = {name: top[name].clip(coarse[name].min(), coarse[name].max()) for name in top.dims}
    bottom = coarse.interp({name: axis.values for name, axis in axes.items()}).values
    terrain = xc.Terrain(top, smooth=coarse, radius=99e3)
    plain = {"on_ground": False, "harmonic": False}
    ours, theirs, their_time = terrain.evaluate(D, at, **plain)[D].values, [], 0.0
    _prisms_around(top, bottom, -106.5, 33, 1500)
    for place in zip(at.lon.values, at.lat.values, at.height.values, strict=True):
        value, time = _prisms_around(top, bottom, *place)
        theirs.append(value)
        their_time += time
    # Its threads share out the stations, so with one at a time only one core worked.
    their_time /= os.cpu_count()
    report("harmonica, as if on all cores", their_time, "s")
    time = warm_seconds(lambda: terrain.evaluate(D, at, **plain))
    note = f"1/{their_time / time:.0f} of that, {rms(ours - theirs):.3f} mGal rms from it"
    report("xcolloc, the same prisms", time, "s", note)
    time = warm_seconds(lambda: terrain.evaluate(G, at))
    report("xcolloc, anomalies with the innermost zone", time, "s", f"1/{their_time / time:.0f}")


def _prisms_around(top, bottom, lon, lat, height):
    """On the station's tangent plane, sunk by the curvature. Only harmonica's call is timed."""
    width = METRES * np.cos(np.radians(top.lat.values[:, None]))
    x, y = np.broadcast_arrays(
        (top.lon.values - lon) * width, (top.lat.values[:, None] - lat) * METRES
    )
    half, near = float(top.lat[1] - top.lat[0]) / 2, np.hypot(x, y) <= 99e3
    levels = np.sort([top.values, bottom], axis=0) - (x**2 + y**2) / (2 * R)
    sides = x - half * width, x + half * width, y - half * METRES, y + half * METRES, *levels
    boxes, found = np.column_stack([side[near] for side in sides]), []
    densities, options = (
        ROCK * np.sign(top.values - bottom)[near],
        {"parallel": False, "disable_checks": True},
    )
    time = seconds(
        lambda: found.append(
            harmonica.prism_gravity((0, 0, height), boxes, densities, "g_z", **options)
        )
    )
    return found[0].item(), time


def mountains(region, step, relief, seed=0):
    """Fractal heights, and the same without the waves shorter than a degree."""
    at = xc.grid(region, step)
    lat, lon = at.lat.values, at.lon.values
    east = np.fft.rfftfreq(len(lon), step * np.cos(np.radians(lat.mean())))
    cycles = np.hypot(np.fft.fftfreq(len(lat), step)[:, None], east)
    white = np.random.default_rng(seed).normal(size=(len(lat), len(lon)))
    spectrum = np.fft.rfft2(white) * np.maximum(cycles, 0.4) ** -1.6
    whole, smooth = (np.fft.irfft2(spectrum * kept, white.shape) for kept in (True, cycles <= 1))
    heights, smooth = (1500 + relief * each / whole.std() for each in (whole, smooth))
    return xr.DataArray(heights, {"lat": lat, "lon": lon}), smooth


def _million():
    heights = mountains((0, 4, 44, 48), 3 / 3600, 300)[0]
    at = xc.points(*np.random.default_rng(0).uniform((0.2, 44.2), (3.8, 47.8), (10**6, 2)).T)

    def work():
        terrain = xc.Terrain(heights)
        terrain.evaluate(G, terrain.surface(at))

    return seconds(work)


def million():
    """gravity anomalies at a million stations on a 3″ terrain of 4° × 4°, all of which counts"""
    time, peak = apart(_million)
    report("with the smoothing and the pyramids", time, "s", f"{peak:.2f} GB")


def _attraction(heights, smooth, row, column, field):
    """Prisms within ten cells, and beyond them point masses."""
    step = float(heights.lat[1] - heights.lat[0])
    sides = step * METRES * np.array([np.cos(np.radians(46)), 1])
    rows, columns = np.indices(heights.shape).reshape(2, -1)
    x, y, levels = (
        columns * sides[0],
        rows * sides[1],
        np.sort([heights, smooth], axis=0).reshape(2, -1),
    )
    boxes = np.column_stack(
        [x - sides[0] / 2, x + sides[0] / 2, y - sides[1] / 2, y + sides[1] / 2, *levels]
    )
    thickness, values = (heights.values - smooth).ravel(), np.zeros(len(row))
    for block in np.unique(np.column_stack([row, column]) // 8, axis=0):
        own = (row // 8 == block[0]) & (column // 8 == block[1])
        near = (abs(rows - 8 * block[0] - 4) < 14) & (abs(columns - 8 * block[1] - 4) < 14)
        at = column[own] * sides[0], row[own] * sides[1], heights.values[row[own], column[own]]
        values[own] = harmonica.prism_gravity(
            at, boxes[near], ROCK * np.sign(thickness[near]), field
        )
        far, masses = (
            (x[~near], y[~near], levels.mean(axis=0)[~near]),
            ROCK * sides.prod() * thickness[~near],
        )
        values[own] += harmonica.point_gravity(at, far, masses, field)
    return values


def geoid():
    """60,000 stations on rough terrain, whose attraction is harmonica's, to a quasigeoid"""
    warnings.filterwarnings("ignore", "The terrain model ends")
    (heights, smooth), random = mountains((0, 6, 44, 48), 0.02, 400), np.random.default_rng(1)
    field = xc.ReferenceField.builtin(name="EGM2008")
    model = xc.TscherningRapp(30, 24, 0.998).residual_to(field)

    def true(name, row, column, noise):
        at = xc.points(heights.lon[column], heights.lat[row], heights.values[row, column])
        values = xc.simulate(model, at, name, noise=noise).colloc.restore(field)[name].values
        depth = np.maximum(smooth - heights.values, 0)[row, column]
        if name == G:
            values += _attraction(heights, smooth, row, column, "g_z") - 2e5 * PLATE * depth
        else:
            values += (
                _attraction(heights, smooth, row, column, "potential") - PLATE * depth**2
            ) / 9.8
        return at.assign({name: ("point", values)})

    stations = true(
        G, *np.unravel_index(random.choice(heights.size, 60_000, False), heights.shape), 1
    )
    truth = true(Z, *random.integers((50, 75), (150, 225), (300, 2)).T, 0)
    for label, terrain in ("with the terrain", xc.Terrain(heights)), ("without", None):
        results = []
        time = seconds(
            lambda t=terrain, r=results: r.append(
                stations.colloc.estimate(Z, truth, terrain=t, progress=False)
            )
        )
        miss, stated = (results[0][Z] - truth[Z]).std(), results[0][f"{Z}_error"].mean()
        report(
            label, time, "s", f"{100 * miss:.1f} cm about the mean, {100 * stated:.1f} cm stated"
        )

"""Surveys in groups, the ways to spoil one group, and simulated surveys that must pass."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

import xcolloc as xc
from xcolloc.ellipsoids import normal_gravity
from xcolloc.geometry import Sites
from xcolloc.reference.smooth_heights import smooth_heights

PLATE = 0.1119


def geoid(lon, lat):
    field = xc.ReferenceField.builtin(name="EGM2008")
    return field.evaluate("geoid_height", xc.points(lon, lat)).geoid_height.values


# Each takes and gives longitudes, latitudes, heights and values.
SPOILS = {
    "gravity units": lambda x, y, h, v: (x, y, h, 10 * v),
    "microgals": lambda x, y, h, v: (x, y, h, 1000 * v),
    "gals": lambda x, y, h, v: (x, y, h, v / 1000),
    "sign": lambda x, y, h, v: (x, y, h, -v),
    "feet": lambda x, y, h, v: (x, y, h / 0.3048, v),
    "depths": lambda x, y, h, v: (x, y, -h, v),
    "above the ground": lambda x, y, h, v: (x, y, 0 * h + 0.3, v),
    "heights of 0": lambda x, y, h, v: (x, y, 0 * h, v),
    "no heights": lambda x, y, h, v: (x, y, np.nan * h, v),
    "ellipsoidal": lambda x, y, h, v: (x, y, h + geoid(x, y), v),
    "west as east": lambda x, y, h, v: (-x, y, h, v),
    "north as south": lambda x, y, h, v: (x, -y, h, v),
    "next zone": lambda x, y, h, v: (x + 6, y, h, v),
    "a degree off": lambda x, y, h, v: (x - 1, y, h, v),
    "at 0, 0": lambda x, y, h, v: (0 * x, 0 * y, h, v),
}


def survey(lon, lat, height, values, name, groups=None):
    ds = xc.points(lon, lat, height).assign({name: ("point", values)})
    return ds if groups is None else ds.assign(survey=("point", groups))


def spoiled(columns, name, groups, chosen, how):
    """The survey with the rows of that group spoiled."""
    columns = [np.array(column, dtype=float) for column in columns]
    rows = groups == chosen
    for column, changed in zip(columns, SPOILS[how](*(c[rows] for c in columns)), strict=True):
        column[rows] = changed
    return survey(*columns, name, groups)


def strips(lon, count):
    return np.argsort(np.argsort(lon)) * count // len(lon)


def as_observed(lat, height, anomalies):
    return anomalies + 1e5 * normal_gravity(lat, height, "GRS80")


def _random_surface(random, places):
    """With an rms of 1, and as rough or as smooth as it happens to be."""
    widths = random.uniform(1, 20) * np.array([1, 0.3, 0.1])
    weights = random.uniform(0.05, 0.7) ** np.arange(3)
    layers = [gaussian_filter(random.normal(size=(96, 96)), width) for width in widths]
    surface = sum(w * layer / layer.std() for w, layer in zip(weights, layers, strict=True))
    return map_coordinates(surface, 16 + 64 * places.T)


def on_the_earth(random, centre, width=1.0, count=240):
    """Simulated stations on the real ground, with the real field and hills of their own."""
    places = random.random((count, 2))
    lon, lat = (np.array(centre) + width * (places - 0.5)).T
    hills = 30 * _random_surface(random, places) + random.normal(0, 15, count)
    height = smooth_heights(Sites.at(lon, lat)) + hills
    field = xc.ReferenceField.named("EGM2008-rebuilt")
    values = field.evaluate("gravity_anomaly", xc.points(lon, lat, height)).gravity_anomaly.values
    rest = 2 * _random_surface(random, places) + random.normal(0, 0.3, count)
    return lon, lat, height, values + PLATE * hills + rest


def made_up(seed):
    """A simulated survey of any size and place, in groups, with or without the Earth's field."""
    random = np.random.default_rng([seed, 28])
    count, width = round(8 * 60 ** random.random()), 0.002 * 3000 ** random.random()
    places = random.random((count, 2))
    lon, lat = (random.uniform((-180, -65), (180, 65)) + width * (places - 0.5)).T
    base = random.choice([0, 0, 100, 400, 1500])
    height = base * (1 + random.choice([0, 0.05, 0.2]) * _random_surface(random, places))
    signal = 0.05 * 600 ** random.random()
    values = signal * (_random_surface(random, places) + random.choice([0, 0, 3]) * random.normal())
    values += signal * 0.3 * random.random() ** 3 * random.normal(size=count)
    name = random.choice(["gravity_anomaly", "gravity_anomaly", "bouguer_anomaly", "gravity"])
    if name != "bouguer_anomaly":
        values += random.choice([0, PLATE]) * (height - height.mean())
    if name != "bouguer_anomaly" and random.random() < 0.4:
        field = xc.ReferenceField.builtin(name=random.choice(["EGM96", "EGM2008"]))
        values += field.evaluate(
            "gravity_anomaly", xc.points(lon, lat, height)
        ).gravity_anomaly.values
    groups = strips(random.choice([lon, random.random(count)]), random.choice([1, 1, 2, 4]))
    values = as_observed(lat, height, values) if name == "gravity" else values
    return survey(lon, lat, height, np.asarray(values), str(name), groups)

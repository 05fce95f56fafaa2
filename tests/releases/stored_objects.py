"""One of each kind of object that a user may have pickled or saved. The data are simulated.

To pin a release, run this at its commit: python -m tests.releases.stored_objects FOLDER
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import xcolloc as xc
from tests.support import G, N

AT = xc.points([11.0, 12.5], [41.0, 42.5])


def values():
    """Objects that compare by value."""
    field = xc.ReferenceField.builtin(12)
    return {
        "TscherningRapp": xc.TscherningRapp(200, 24, 0.998, taper=900),
        "above": xc.TscherningRapp().above(30),
        "residual_to": xc.TscherningRapp().residual_to(field),
        "Kaula": xc.Kaula(),
        "Tscherning1970": xc.Tscherning1970(empirical=[0, 0, 7, 30]),
        "Dirichlet": xc.Dirichlet(),
        "DegreeVariances": xc.DegreeVariances([0, 0, 3, 2, 1]),
        "Hirvonen": xc.Hirvonen(337, 40e3),
        "Gauss": xc.Gauss(2, 50e3, quantity=N),
        "Markov": xc.Markov(300, 20e3, order=3),
        "ReferenceField": field,
        "Bias": xc.Bias(N, sigma=2),
        "ArcBias": xc.ArcBias(),
        "ArcTilt": xc.ArcTilt(sigma=1),
        "HeightTrend": xc.HeightTrend(reference_height=500),
        "DatumShift": xc.DatumShift(),
        "Harmonics": xc.Harmonics(4),
        "Orbit": xc.Orbit(66, 1336e3, node=10),
    }


def others():
    return {
        "Design": xc.Design(np.arange(40.0) % 3, names=["shift"], sigma=2),
        "AnomalyBlocks": xc.AnomalyBlocks(xc.blocks((10, 14, 40, 44), 2)),
        "PointMasses": xc.PointMasses(xc.grid((10, 14, 40, 44), 4, height=-2e5)),
    }


def stations():
    lon, lat, gravity = np.random.default_rng(0).uniform((10, 40, -30), (14, 44, 30), (40, 3)).T
    return xc.points(lon, lat).assign({G: ("point", gravity)}).colloc.declare(G, noise=2)


def solutions():
    """Between them they use every field that a saved solution stores."""
    field, model = xc.ReferenceField.builtin(12), xc.TscherningRapp()
    passes = xc.Orbit().tracks((10, 14, 40, 44), arcs=3, spacing=0.3)
    heights = xc.simulate(model.above(90), passes, noise=0.1).colloc.restore(field)
    heights = heights.drop_vars("reference_field").colloc.declare(
        N, ellipsoid="TOPEX", tide_system="mean_tide"
    )
    blocks = xc.simulate(model.above(90), xc.blocks((10, 14, 40, 44), 2), G, noise=3)
    mixed = xc.combine(
        heights.colloc.declare(N, noise=0.1, noise_correlation_length=1e5),
        heights.colloc.slopes(),
        blocks,
        stations().colloc.declare(G, noise=3 * np.eye(40) + 1),
    )
    return {
        "mixed": mixed.colloc.fit(model, field, [xc.ArcBias(N, sigma=1)]),
        "residual": stations().colloc.remove(field).colloc.fit(model, None, [others()["Design"]]),
    }


def solution_of_format_2():
    """With a terrain, noise in parts and a geoid's potential. It is not pickled."""
    heights = xc.grid((9, 15, 39, 45), 0.25).drop_vars("height")
    hills = 400 + 300 * np.sin(3 * heights.lat) * np.cos(4 * heights.lon)
    terrain = xc.Terrain(hills.rename("elevation").assign_attrs(units="m"), on_ground=True)
    ds = stations().colloc.declare(G, noise=xc.Noise(2, correlated=1, length=5e4, by=None))
    field = xc.ReferenceField.builtin(12, w0=62_636_853.4)
    return terrain.surface(ds).assign(ds.data_vars).colloc.fit(xc.Kaula(), field, terrain=terrain)


def use(thing):
    """Numbers that depend on all of the object."""
    if isinstance(thing, xc.Solution):
        result = thing.predict([G, N], AT)
    elif isinstance(thing, xc.Design):
        result = stations().colloc.predict(G, AT, covariance=xc.Kaula(), parameters=[thing])
    else:
        result = stations().colloc.adjust(G, AT, basis=thing, prior=xc.Kaula())
    return np.concatenate([variable.values.ravel() for variable in result.values()]).tolist()


if __name__ == "__main__":
    folder, solved = Path(sys.argv[1]), solutions()
    (folder / "objects.pickle").write_bytes(pickle.dumps(values() | others() | solved))
    solved["terrain"] = solution_of_format_2()
    for name, solution in solved.items():
        solution.to_netcdf(folder / f"solution_{name}.nc")
    expected = {name: use(thing) for name, thing in (others() | solved).items()}
    (folder / "objects.json").write_text(json.dumps(expected, indent=1) + "\n")

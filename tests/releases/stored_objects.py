"""Solutions of simulated data, and the numbers by which stored objects are known again."""

import numpy as np

import xcolloc as xc
from tests.support import G, N

AT = xc.points([11.0, 12.5], [41.0, 42.5])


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
    design = xc.Design(np.arange(40.0) % 3, names=["shift"], sigma=2)
    return {
        "mixed": mixed.colloc.fit(model, field, [xc.ArcBias(N, sigma=1)]),
        "residual": stations().colloc.remove(field).colloc.fit(model, None, [design]),
    }


def solution_with_terrain():
    """With a terrain, noise in parts and a geoid's potential."""
    heights = xc.grid((9, 15, 39, 45), 0.25).drop_vars("height")
    hills = 400 + 300 * np.sin(3 * heights.lat) * np.cos(4 * heights.lon)
    terrain = xc.Terrain(hills.rename("elevation").assign_attrs(units="m"), on_ground=True)
    ds = stations().colloc.declare(G, noise=xc.Noise(2, correlated=1, length=5e4, by=None))
    field = xc.ReferenceField.builtin(12, w0=62_636_853.4)
    return terrain.surface(ds).assign(ds.data_vars).colloc.fit(xc.Kaula(), field, terrain=terrain)


def predicted_by(solution):
    """Numbers that depend on all of the solution."""
    result = solution.predict([G, N], AT)
    return np.concatenate([variable.values.ravel() for variable in result.values()]).tolist()


def description(result):
    """What a result says that it was made with."""
    parts = result.colloc.reference, result.colloc.terrain, result.colloc.dynamic_topography
    near = xc.points([10.0, 10.05, 10.3], [46.0] * 3, 3000)
    return {
        "checksums": [part and part["checksum"] for part in parts],
        "covariances": result.colloc.covariance.matrix(G, near, G, near)[0].tolist(),
    }

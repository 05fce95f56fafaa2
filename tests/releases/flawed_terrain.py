"""What da1e49b made with a simulated terrain that it misread.

It took the depths for mountains, kept the void and flooded the valley. To write the files, run this
at that commit with the folder as its argument.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xcolloc as xc

G = "gravity_anomaly"
AT = xc.points([35.4, 35.55], [32.2, 32.3], [-100.0, -330.0])


def flawed_terrain():
    lat = 31.8 + np.arange(45) / 50
    land, sea = 35.0 + np.arange(50) / 50, 34.0 + np.arange(30) / 50
    heights = (
        np.interp(land, [35, 35.2, 35.45, 35.65, 36], [300, 700, -330, -330, 800]) + lat[:, None]
    )
    heights[20:24, 7:11] = 0
    return xc.Terrain(
        [
            xr.DataArray(heights.round(), {"lat": lat, "lon": land}),
            xr.DataArray(np.full((45, 30), 900.0), {"lat": lat, "lon": sea}, name="depth"),
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, terrain, random = Path(sys.argv[1]), flawed_terrain(), np.random.default_rng(0)
    lon, lat = random.uniform((35.25, 32.1), (35.7, 32.4), (40, 2)).T
    ds = xc.points(lon, lat, np.interp(lon, [35.2, 35.45, 35.65, 36], [732, -298, -298, 832]))
    ds = ds.assign({G: ("point", 0.1 * ds.height.values + random.normal(size=40))})
    ds = ds.colloc.declare(G, noise=1)
    ds.colloc.remove(terrain=terrain).assign(before=("point", ds[G].values)).to_netcdf(
        folder / "flawed_residuals.nc"
    )
    solution = ds.colloc.fit(xc.TscherningRapp(), terrain=terrain)
    solution.to_netcdf(folder / "flawed_solution.nc")
    result = ds.colloc.estimate(G, AT, terrain=terrain, reference=None, check=False, progress=False)
    result.assign(of_solution=("point", solution.predict(G, AT)[G].values)).to_netcdf(
        folder / "flawed_estimate.nc"
    )

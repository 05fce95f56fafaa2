"""EGM2008-rebuilt, and the heights that go with it."""

import hashlib
import pickle
from importlib import resources

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G, N, as_published, rms, scatter
from xcolloc.geometry import Sites
from xcolloc.reference.smooth_heights import smooth_heights

NAME = "EGM2008-rebuilt"
AT = scatter(20, (-40, -39, 30, 31))


@pytest.fixture(scope="module")
def field():
    return xc.ReferenceField.named(NAME)


def test_the_field_is_the_one_that_stored_files_name(field):
    stored = resources.files("xcolloc.reference").joinpath("egm2008_rebuilt.npz").read_bytes()
    assert hashlib.sha256(stored).hexdigest()[:16] == "e363b8a87c432b5c"
    assert field.checksum == "2a1eafdd02b90df0190af41c56cdcdd4"


def test_its_long_waves_are_those_of_egm2008(field):
    assert field.truncate(300) == xc.ReferenceField.builtin(300, name="EGM2008")
    errors = field.error_degree_variances
    assert errors[:361] == pytest.approx(xc.ReferenceField.named("EGM2008").error_degree_variances)
    assert errors[361:] == pytest.approx(errors[360])


# NGA's grid of EGM2008 at 2.5′ (public domain), at nodes in the open ocean: lon, lat, metres.
NGA = np.array(
    [
        [0, 150, 3, -35, -170, -45, 150, -140, 80, -20, -120, 30, -40, -175],
        [89, 84, 70, 55, 35, 25, 15, 0, -15, -30, -45, -58, -66, -73],
        [
            *(16.178, 6.257, 47.130, 59.767, -13.151, -8.036, 43.993),
            *(0.793, -57.152, 10.248, -10.766, 31.633, 11.699, -64.678),
        ],
    ]
).T


def test_it_meets_ngas_geoid_in_the_open_ocean(field):
    at = xc.points(*NGA.T[:2])
    full, long = (
        each.evaluate(N, at)[N].values - NGA[:, 2]
        for each in (field, xc.ReferenceField.named("EGM2008"))
    )
    # NGA's grid has a zero-degree term of −0.41 m.
    assert full == pytest.approx(0.41, abs=0.008) and long.std() > 0.04


@pytest.mark.parametrize("options", [{}, {"max_degree": 720, "ellipsoid": "GRS80"}], ids=str)
def test_it_travels_and_is_stored_without_its_short_waves(options, tmp_path):
    field = xc.ReferenceField.named(NAME, **options)
    sent = pickle.dumps(field)
    assert len(sent) < 1.2e6 and pickle.loads(sent) == field
    ds = field.evaluate(G, AT).drop_vars("reference_field").colloc.declare(G, noise=1.0)
    solution = ds.colloc.fit(xc.TscherningRapp().above(field.max_degree), reference=field)
    solution.to_netcdf(tmp_path / "a.nc")
    assert (tmp_path / "a.nc").stat().st_size < 1.5e6
    found = xc.open_solution(tmp_path / "a.nc").predict(N, AT)[N]
    assert found.values == pytest.approx(field.evaluate(N, AT)[N].values, abs=1e-6)


def test_a_lazy_result_has_the_field_once_in_its_graph(field):
    at = xc.grid((-40, -39, 30, 31), 0.05)
    lazy = field.evaluate(G, at, chunks={"lon": 3, "lat": 3})
    assert len(pickle.dumps(lazy)) < 2.5e6
    xr.testing.assert_allclose(lazy[G].compute(), field.evaluate(G, at)[G], atol=1e-9)


def test_residuals_find_their_field_again(field, tmp_path):
    ds = AT.assign({G: ("point", np.zeros(20))})
    ds.colloc.remove(NAME).to_netcdf(tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert stored[G].values == pytest.approx(-field.evaluate(G, AT)[G].values)
    assert stored.colloc.restore(field)[G].values == pytest.approx(0, abs=1e-9)
    with pytest.raises(xc.CollocError):
        stored.colloc.restore("EGM2008")


def test_the_smooth_heights_are_those_of_a_finer_model(data):
    heights = xc.read_gravsoft(data / "new_mexico" / "nmdtm5")
    heights = heights[next(iter(heights.data_vars))].stack(cell=["lat", "lon"])
    at = Sites(heights.lon.values, heights.lat.values, np.zeros(heights.size))
    misses = smooth_heights(at) - heights.values
    assert abs(misses.mean()) < 10 and as_published(rms(misses), 21)

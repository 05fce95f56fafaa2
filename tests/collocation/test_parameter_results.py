"""Parameters in tiled runs."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, normalised_errors, rms, stations, tracks

AT = xc.grid((11, 19, 36, 44), 1)
ARCS = {"covariance": MODEL, "parameters": [xc.ArcBias(sigma=0.1), xc.ArcTilt(sigma=1)]}


@pytest.mark.parametrize("has_time", [True, False])
@pytest.mark.parametrize("chunks", [None, 170])
def test_a_tilt_turns_about_the_middle_of_the_whole_arc(has_time, chunks):
    ds = tracks(noise=0.05, arc_bias=0.1, arc_tilt=1)
    ds = ds if has_time else ds.drop_vars("time")
    exact = ds.colloc.predict(N, AT, cap=None, **ARCS)
    tiled = (ds.chunk(point=chunks) if chunks else ds).colloc.predict(N, AT, cap=2, **ARCS)
    assert rms(normalised_errors(tiled, exact, N)) < 0.5
    assert rms(normalised_errors(tiled, xc.simulate(MODEL, AT), N)) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_parameters_of_the_exact_system_and_of_tiles(tmp_path):
    ds = tracks(noise=0.05, arc_bias=0.1, arc_tilt=1)
    table = ds.colloc.fit(**ARCS).parameters.sortby("parameter")
    exact = ds.colloc.predict(G, AT, cap=None, return_parameters=True, **ARCS)
    assert exact.parameter_name.values.tolist() == table.parameter.values.tolist()
    np.testing.assert_allclose(exact.parameter_estimate, table.estimate, atol=1e-9)
    np.testing.assert_allclose(exact.parameter_estimate_error, table.error, atol=1e-9)
    lazy = ds.colloc.predict(G, AT, cap=2, return_parameters=True, chunks=4, **ARCS)
    lazy.colloc.to_netcdf(tmp_path / "a.nc")
    tiled = xr.load_dataset(tmp_path / "a.nc")
    assert np.all(tiled.parameter_estimate_error.values >= table.error.values)
    assert (
        rms((tiled.parameter_estimate - table.estimate.values) / tiled.parameter_estimate_error)
        < 0.8
    )
    assert np.corrcoef(tiled.parameter_estimate, table.estimate)[0, 1] > 0.95


def test_parameters_come_from_all_the_data_and_are_nan_if_not_determined():
    ds = xc.combine(stations(200), stations(50, N, 0.05, region=(40, 41, 0, 1)))
    ds[G] += 7
    options = {"covariance": MODEL, "cap": 2, "return_parameters": True}
    result = ds.colloc.predict(G, xc.points(12, 42), parameters=[xc.Bias()], **options)
    assert result.parameter_name.values.tolist() == [f"bias of {N}", f"bias of {G}"]
    exact = ds.colloc.fit(MODEL, parameters=[xc.Bias()]).parameters.sortby("parameter")
    assert result.parameter_estimate.values == pytest.approx(exact.estimate.values, abs=0.01)
    assert abs(result.parameter_estimate[1] - 7) < 3 * result.parameter_estimate_error[1] < 7
    twice = [xc.Bias(G), xc.Design(np.ones(250), quantity=G)]
    result = ds.colloc.predict(G, xc.points(12, 42), parameters=twice, **options)
    assert np.isnan(result.parameter_estimate).all()

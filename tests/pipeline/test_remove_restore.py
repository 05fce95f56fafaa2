import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, scatter, stations

FIELD = xc.ReferenceField.builtin(90)


@pytest.fixture
def full():
    ds = stations(80)
    return ds.assign({G: ds[G].copy(data=ds[G].values + FIELD.evaluate(G, ds)[G].values)})


def test_remove_and_restore(full):
    residual = full.colloc.remove(FIELD)
    assert residual[G].values == pytest.approx(stations(80)[G].values, abs=1e-9)
    xr.testing.assert_identical(residual.colloc.remove(FIELD), residual)
    assert residual.colloc.restore(FIELD)[G].values == pytest.approx(full[G].values, abs=1e-9)
    assert full.chunk(point=30).colloc.remove(FIELD)[G].chunks


def test_an_estimator_does_not_remove_twice(full):
    at, model = scatter(5, seed=3), MODEL
    direct, residual = (
        full.colloc.predict(N, at, covariance=model, reference=FIELD),
        full.colloc.remove(FIELD),
    )
    assert residual.colloc.predict(N, at, covariance=model, reference=FIELD)[
        N
    ].values == pytest.approx(direct[N].values)
    assert residual.colloc.predict(N, at, covariance=model).colloc.restore(FIELD)[
        N
    ].values == pytest.approx(direct[N].values)


def test_a_different_field_or_a_second_restore_is_an_error(full):
    residual, other = full.colloc.remove(FIELD), FIELD.truncate(50)
    for wrong in (
        lambda: residual.colloc.remove(other),
        lambda: residual.colloc.restore(other),
        lambda: residual.colloc.predict(G, full, covariance=MODEL, reference=other),
        lambda: residual.colloc.restore(FIELD).colloc.restore(FIELD),
    ):
        with pytest.raises(xc.CollocError, match="reference field"):
            wrong()


def test_ellipsoids_and_tide_systems_are_converted_and_recorded():
    ds = xc.points(0, [0, 90]).assign(h=("point", [100.0, 100.0]))

    def residual(**datum):
        return (
            ds.colloc.declare("h", quantity=N, units="cm", noise=1, **datum)
            .colloc.remove(FIELD)
            .h.values
        )

    assert residual(ellipsoid="TOPEX") - residual(ellipsoid="WGS84") == pytest.approx(
        [-70.0, -71.4], abs=0.05
    )
    assert residual(tide_system="mean_tide") - residual() == pytest.approx([-12.9, 25.7], abs=0.3)
    declared = ds.colloc.declare("h", quantity=N, units="cm", noise=1, ellipsoid="TOPEX")
    note = declared.colloc.predict(
        G, ds, covariance=xc.TscherningRapp(), reference=FIELD.truncate(2)
    ).height_datum
    assert "TOPEX converted to WGS84" in note
    assert "tide system not known" in note


def test_inherited_packing_does_not_wrap_on_write(tmp_path):
    ds = xc.points([78, 79], [4, 5]).assign(geoid_height=("point", [1.0, 2.0]))
    ds[N].encoding = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}
    residual = ds.colloc.remove(FIELD)
    residual.to_netcdf(tmp_path / "a.nc")
    assert np.all(residual[N] > 90)
    assert xr.load_dataset(tmp_path / "a.nc")[N].values == pytest.approx(residual[N].values)

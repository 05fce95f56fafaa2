"""Marks that arithmetic has made untrue, and edits that leave them true."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, stations

FIELD, AT = xc.ReferenceField.builtin(90), xc.points(12, 42)
SMALL, WIDE = (12, 12.3, 42, 42.3), (0, 20, 30, 46)
USES = {
    "predict": lambda ds: ds.colloc.predict(G, AT, covariance=MODEL, reference=FIELD, cap=2),
    "restore": lambda ds: ds.colloc.restore(FIELD),
    "remove": lambda ds: ds.colloc.remove(FIELD),
}
each_use = pytest.mark.parametrize("use", USES.values(), ids=USES)


def edited(ds, change, name=G):
    return ds.assign({name: ds[name].copy(data=ds[name].data + change)})


def with_field(ds, name=G):
    return edited(ds, FIELD.evaluate(name, ds.compute())[name].values, name)


def residuals(region, name=G, count=200, lazy=False):
    whole = with_field(stations(count, name, 1.0 if name == G else 0.05, region=region), name)
    return (whole.chunk() if lazy else whole).colloc.remove(FIELD)


@each_use
@pytest.mark.parametrize(
    ("region", "name", "lazy"), [(SMALL, G, False), (WIDE, G, True), (SMALL, N, True)]
)
def test_a_field_that_was_added_back_by_hand_is_not_added_again(use, region, name, lazy):
    stale = with_field(residuals(region, name, lazy=lazy), name)
    with pytest.raises(xc.CollocError, match="marked as a residual"):
        use(stale).compute()


def test_the_remedy_works_and_the_witnesses_survive_a_file_and_a_selection(tmp_path):
    residuals(SMALL).to_netcdf(tmp_path / "a.nc")
    stale = with_field(xr.load_dataset(tmp_path / "a.nc").isel(point=slice(None, None, -2)))
    with pytest.raises(xc.CollocError, match="marked as a residual"):
        USES["predict"](stale)
    del stale[G].attrs["reference_removed"]
    whole = with_field(stations(200, region=SMALL)).isel(point=slice(None, None, -2))
    assert USES["predict"](stale)[G].item() == pytest.approx(USES["predict"](whole)[G].item())


def test_a_stale_mark_is_noticed_without_the_field():
    with pytest.raises(xc.CollocError, match="marked as a residual"):
        with_field(residuals(SMALL)).colloc.interpolate(G, AT, method="nearest", errors=False)


def test_a_gridded_residual_with_the_field_added_is_not_restored():
    grid = residuals(WIDE).colloc.predict(G, xc.grid(WIDE, 1), covariance=MODEL)
    with pytest.raises(xc.CollocError, match="marked as a residual"):
        with_field(grid).colloc.restore(FIELD)


@pytest.mark.parametrize("use", ["predict", "remove"])
def test_residuals_that_lost_their_mark_are_not_reduced_again(use):
    ds = residuals(WIDE)
    del ds[G].attrs["reference_removed"]
    with pytest.raises(xc.CollocError, match="removed twice"):
        USES[use](ds)


@pytest.mark.parametrize("carrier", ["lost", "another field's"])
def test_a_whole_model_needs_the_description_of_the_field(carrier):
    ds, model = residuals(SMALL), xc.TscherningRapp()
    other = FIELD.truncate(20).evaluate(G, ds).reference_field
    bare = ds.drop_vars("reference_field")
    bare = bare if carrier == "lost" else bare.assign_coords(reference_field=other.variable)
    with pytest.raises(xc.CollocError, match="is lost"):
        bare.colloc.predict(N, AT, covariance=model)
    remedied = bare.colloc.predict(N, AT, covariance=model.residual_to(FIELD))
    assert remedied[N].item() == ds.colloc.predict(N, AT, covariance=model)[N].item()


@pytest.mark.parametrize("region", [SMALL, (10, 14, 40, 44), WIDE])
def test_sound_edits_and_selections_pass(region, rng):
    ds = residuals(region)
    field = FIELD.evaluate(G, ds)[G].values
    # The last edit gives residuals of a small area the field's own mean.
    for change in 0.0, -3.0, rng.normal(0, 5, 200), field.mean() - ds[G].values.mean():
        for rows in slice(None), slice(3), slice(100, 160), [7]:
            restored = edited(ds, change).isel(point=rows).colloc.restore(FIELD)
            np.testing.assert_allclose(restored[G], (ds[G].values + change + field)[rows])

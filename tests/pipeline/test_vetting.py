"""The surveys here are simulated, on the real ground and with the real field unless said."""

import contextlib
import functools
import itertools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import xcolloc as xc
from tests import spoiling
from tests.drawn import Drawn
from tests.real_sets import BOUGUER, REAL_SETS
from tests.spoiling import as_observed, spoiled, strips, survey
from tests.support import G, rms

# Uplands where the geoid is 25 to 50 m from the ellipsoid.
CENTRES = {"Spain": (-3.5, 41.0), "South Africa": (27.0, -28.0), "Anatolia": (34.0, 39.0)}
CAUSES = {
    "gravity units": "10 times the size",
    "microgals": "1000 times the size",
    "gals": "0.001 times the size",
    "sign": "wrong sign",
    "feet": "in feet",
    "depths": "heights .* wrong sign",
    "above the ground": "counted from the ground",
    "heights of 0": "are missing",
    "no heights": "are missing",
    "west as east": "longitudes of the wrong sign",
    "north as south": "latitudes of the wrong sign",
    "next zone": "too far east",
    "at 0, 0": "longitude and latitude 0",
}


@functools.cache
def columns(place="Spain", name=G):
    lon, lat, height, values = spoiling.on_the_earth(np.random.default_rng(1), CENTRES[place], 1.5)
    return lon, lat, height, as_observed(lat, height, values) if name == "gravity" else values


@pytest.mark.parametrize("how", CAUSES)
def test_a_spoiled_survey_among_four_is_named_with_its_fault(how):
    groups = strips(columns()[0], 4)
    with pytest.raises(xc.CollocError, match=CAUSES[how]) as refusal:
        spoiled(columns(), G, groups, 2, how).colloc.vet()
    assert "survey 2" in str(refusal.value)


@functools.cache
def clean_map(place, name):
    lon, lat, height, _ = columns(place, name)
    at = xc.points(lon[:40] + 0.01, lat[:40], height[:40])
    return at, survey(*columns(place, name), name).colloc.estimate(G, at, progress=False)


@pytest.mark.slow
@settings(max_examples=60, phases=[Phase.generate])
@given(
    st.sampled_from(list(CENTRES)),
    st.sampled_from([G, "gravity"]),
    st.sampled_from(list(CAUSES)),
    st.integers(2, 5),
    st.integers(0, 4),
    st.booleans(),
)
def test_a_spoiled_group_gives_the_clean_map_or_a_refusal(
    place, name, how, count, chosen, is_mixed
):
    lon = columns(place, name)[0]
    groups = np.arange(len(lon)) % count if is_mixed else strips(lon, count)
    at, clean = clean_map(place, name)
    try:
        ds = spoiled(columns(place, name), name, groups, chosen % count, how)
        result = ds.colloc.estimate(G, at, progress=False)
    except xc.CollocError as refusal:
        assert "survey" in str(refusal)
    else:
        assert rms((result[G] - clean[G]) / clean[f"{G}_error"]) < 1


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ellipsoidal", "a degree off"])
def test_the_subtlest_slips_are_found_in_most_groups(how):
    """Those that pass lie beside their peers, and not among them."""
    passed = 0
    for place, chosen, is_mixed in itertools.product(CENTRES, range(3), (False, True)):
        groups = np.arange(240) % 3 if is_mixed else strips(columns(place)[0], 3)
        with contextlib.suppress(xc.CollocError):
            spoiled(columns(place), G, groups, chosen, how).colloc.vet()
            passed += 1
            assert not is_mixed
    assert passed <= 1


@pytest.mark.parametrize("how", ["gravity units", "sign", "feet", "west as east"])
def test_a_whole_survey_is_refused_by_every_way_in_and_a_declaration_overrules_that(how):
    ds = spoiled(columns(), G, np.zeros(240), 0, how).drop_vars("survey")
    ds, at = ds.colloc.declare(G, noise=1), ds.isel(point=[0])
    for call in (
        ds.colloc.predict,
        ds.colloc.plan,
        functools.partial(ds.colloc.interpolate, method="nearest"),
    ):
        with pytest.raises(xc.CollocError, match=CAUSES[how]):
            call(G, at, progress=False)
    trusted = ds.colloc.declare(G, trusted=True)
    assert trusted.colloc.vet().identical(trusted)
    assert "put_right" not in xc.combine(trusted).colloc.vet().attrs
    if how in ("gravity units", "sign"):
        assert "put_right" not in ds.colloc.declare(G, units="mGal").colloc.vet().attrs


@pytest.mark.parametrize("how", ["feet", "above the ground", "ellipsoidal", "north as south"])
def test_reduce_gravity_refuses_heights_and_places_that_gravity_denies(how):
    ds = spoiled(columns(name="gravity"), "gravity", np.zeros(240), 0, how).drop_vars("survey")
    with pytest.raises(xc.CollocError, match=CAUSES.get(how, "above the ellipsoid")):
        ds.colloc.reduce_gravity()
    if how == "ellipsoidal":
        reduced = ds.colloc.declare(heights="ellipsoid").colloc.reduce_gravity()
        assert rms(reduced[G] - columns()[3]) < 0.01


def test_missing_heights_matter_only_where_they_reach_the_result():
    lon, lat, _, values = columns()
    ds = survey(lon, lat, 0.0, values, G)
    assert "heights" not in str(ds.colloc.plan(G, progress=False))
    with pytest.raises(xc.CollocError, match="are missing"):
        ds.colloc.plan("height_anomaly", progress=False)


@pytest.mark.parametrize("how", ["gravity units", "sign"])
def test_where_the_earth_says_nothing_a_groups_neighbours_show_its_slip(how):
    lon, lat = np.random.default_rng(0).uniform((10, 46), (10.01, 46.01), (400, 2)).T
    local = lon, lat, 0 * lon, np.sin(500 * lon) + np.sin(700 * lat)
    with pytest.raises(xc.CollocError, match=r"by the other groups"):
        spoiled(local, BOUGUER, strips(lon, 2), 1, how).colloc.vet()
    assert "put_right" not in survey(*local, BOUGUER, strips(lon, 2)).colloc.vet().attrs


def test_a_spoiled_part_shows_with_no_label_and_under_another_label():
    order = np.argsort(columns()[0])
    rows = [column[order] for column in columns()]
    ds = spoiled(rows, G, strips(rows[0], 3), 1, "gravity units")
    with pytest.raises(xc.CollocError, match=r"about rows .* 10 times"):
        ds.drop_vars("survey").colloc.vet()
    ds = spoiled(columns(), G, np.arange(240) % 3, 1, "sign").rename(survey="campaign")
    with pytest.raises(xc.CollocError, match="campaign 1 have the wrong sign"):
        ds.assign(source=("point", np.arange(240) % 2)).colloc.vet()


def test_steps_before_and_after_an_estimator_vet_their_rows_too():
    ds = spoiled(columns(), G, strips(columns()[0], 3), 1, "sign").colloc.declare(G, noise=1)
    field, model = xc.ReferenceField.builtin(), xc.TscherningRapp()
    solution = ds.isel(point=ds.survey == 0).colloc.fit(model)
    for call in (
        lambda: ds.colloc.remove(field),
        lambda: ds.colloc.thin(spacing=0.1),
        lambda: ds.colloc.fit_covariance(field),
        lambda: ds.chunk().colloc.predict(G, ds),
        lambda: solution.update(ds.isel(point=ds.survey > 0)),
    ):
        with pytest.raises(xc.CollocError, match="wrong sign"):
            call()


def test_a_few_heights_of_zero_on_high_ground_are_left_out():
    lon, lat, height, values = map(np.copy, columns("South Africa", "gravity"))
    height[[3, 50]] = 0
    reduced = survey(lon, lat, height, values, "gravity").colloc.reduce_gravity()
    assert np.flatnonzero(reduced[G].isnull()).tolist() == [3, 50]


def test_gravity_that_lies_far_off_the_earths_level_is_refused():
    lon, lat, height, values = columns(name="gravity")
    with pytest.raises(xc.CollocError, match=r"lie \+\d{3} mGal off it"):
        survey(lon, lat, height, values + 150, "gravity").colloc.reduce_gravity()


def test_in_shallow_water_only_the_user_can_say_where_the_meter_was():
    ds, anomalies = ships(50.0)
    noise = np.random.default_rng(0).normal(0, 1, 100)
    ds, anomalies = ds.assign(gravity=ds.gravity + 5.5 + noise), anomalies + noise
    with pytest.raises(xc.CollocError, match="whether the meter was that deep"):
        ds.colloc.reduce_gravity()
    afloat, sunk = (ds.colloc.declare("gravity", platform=p) for p in ("ship", "ground"))
    np.testing.assert_allclose(afloat.colloc.reduce_gravity()[G], anomalies + 5.5, atol=1e-6)
    np.testing.assert_allclose(sunk.colloc.reduce_gravity()[G], anomalies + 5.5 - 11.1, atol=0.1)


def test_a_base_across_greenwich_stays():
    lon, lat = np.random.default_rng(0).uniform((0.5, 52), (0.6, 52.1), (50, 2)).T
    lon[:2] = -0.55, 0.0
    assert "put_right" not in survey(lon, lat, 0.0, lat - 52, G).colloc.vet().attrs


def test_bouguer_anomalies_among_free_air_ones_are_refused():
    lon, lat, height, values = columns()
    groups = strips(lon, 3)
    mixed = survey(lon, lat, height, values - spoiling.PLATE * height * (groups == 1), G, groups)
    with pytest.raises(xc.CollocError, match="survey 1 are Bouguer anomalies"):
        mixed.colloc.vet()


@pytest.mark.parametrize("place", [(0, 0), (3.5, 41), (41, -3.5), (-33.5, 41)])
def test_a_stray_row_is_left_out_and_named(place):
    lon, lat, height, values = map(np.copy, columns())
    lon[17], lat[17] = place
    vetted = survey(lon, lat, height, values, G).colloc.vet()
    assert np.flatnonzero(vetted[G].isnull()).tolist() == [17]
    assert "row 17 is left out" in vetted.put_right


def test_a_distant_row_that_is_real_stays():
    far = spoiling.on_the_earth(np.random.default_rng(2), CENTRES["Anatolia"], count=1)
    ds = survey(*map(np.concatenate, zip(columns(), far, strict=True)), G)
    assert ds.colloc.vet().identical(ds)


def test_each_run_of_a_plan_vets_its_own_rows():
    lon, lat, height, values = map(np.copy, columns())
    plan = survey(lon, lat, height, values, G).colloc.plan(G, spacing=0.5, progress=False)
    values[3], lon[5] = -999.0, 0.0
    lat[5] = 0.0
    result = plan.run(survey(lon, lat, height, values, G).chunk(100)).compute()
    assert "row 3 is left out, with a mark" in result.choices and "row 5 is" in result.choices
    with pytest.raises(xc.CollocError, match="10 times"):
        plan.run(survey(*columns()[:3], 10 * columns()[3], G))


def test_impossible_gravity_has_no_anomaly_and_the_reading_is_kept():
    ds = survey([10.5, 10.6, 10.7], [46.5] * 3, 1450.0, [980380.0, 98037.0, 980370.0], "gravity")
    reduced = ds.colloc.reduce_gravity()
    assert reduced[G].isnull().values.tolist() == [False, True, False]
    assert reduced.gravity.values.tolist() == ds.gravity.values.tolist()


def test_a_column_of_heights_is_taken_if_the_earth_bears_it_out():
    lon, lat, height, values = columns()
    ds = survey(lon, lat, 0.0, values, G).drop_vars("height").assign(z=("point", height))
    np.testing.assert_array_equal(ds.colloc.vet().height, height)


def ships(depth):
    lon, lat = np.random.default_rng(0).uniform((-30.3, -20.3), (-29.7, -19.7), (100, 2)).T
    field = xc.ReferenceField.builtin(name="EGM2008")
    anomalies = field.evaluate(G, xc.points(lon, lat))[G].values
    return survey(lon, lat, -depth, as_observed(lat, 0 * lat, anomalies), "gravity"), anomalies


def test_a_bouguer_anomaly_at_sea_needs_the_depth():
    slab = 2 * np.pi * 6.6743e-11 * (2670 - 1030) * 4000 * 1e5
    (bare, anomalies), archived = ships(0.0), ships(4000.0)[0]
    assert bare.colloc.reduce_gravity()[BOUGUER].isnull().all()
    with pytest.raises(xc.CollocError, match="needs its depth"):
        bare.colloc.plan(BOUGUER, progress=False)
    with pytest.raises(xc.CollocError, match="needs its depth"):
        few = np.where(np.arange(100) < 20, 4000.0, np.nan)
        bare.assign(depth=("point", few)).colloc.plan(BOUGUER, progress=False)
    for ds in archived, bare.assign(depth=("point", np.full(100, 4000.0))):
        np.testing.assert_allclose(ds.colloc.reduce_gravity()[BOUGUER], anomalies + slab, atol=0.1)
    mapped = archived.colloc.estimate(BOUGUER, bare.isel(point=[3]), progress=False, check=False)
    assert mapped[BOUGUER].item() == pytest.approx(anomalies[3] + slab, abs=0.2)


def test_a_flights_heights_are_ellipsoidal_and_it_has_no_plate_of_air():
    lon, lat, _, _ = columns()
    ds = survey(lon, lat, 6000.0, as_observed(lat, 6000.0 + 0 * lat, 0.0), "gravity")
    ds = ds.colloc.declare("gravity", platform="aircraft")
    reduced = ds.colloc.reduce_gravity()
    np.testing.assert_allclose(reduced[G], -0.3078 * spoiling.geoid(lon, lat), atol=0.05)
    assert reduced[BOUGUER].isnull().all()
    np.testing.assert_allclose(ds.colloc.reduce_gravity(heights="sea_level")[G], 0, atol=1e-6)


def test_bouguer_anomalies_of_two_epochs_stay_apart():
    lon, lat = np.random.default_rng(0).uniform((10, 46), (10.03, 46.03), (40, 2)).T
    first = np.sin(100 * lon) + np.random.default_rng(1).normal(0, 0.01, 40)
    ds = xc.points(lon, lat).assign({BOUGUER: (("epoch", "point"), [first, first + 0.5])})
    result = ds.colloc.estimate(BOUGUER, xc.points(10.015, 46.015), progress=False, check=False)
    assert result[BOUGUER].diff("epoch").item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_simulated_surveys_that_are_unrelated_to_the_earth_pass():
    for seed in range(40):
        assert "put_right" not in spoiling.made_up(seed).colloc.vet().attrs


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Sri Lanka", "flights", "levelling", "Blackfoot", "Clear Lake", "East Victoria"]
)
def test_real_surveys_pass_as_they_are(data, name):
    ds = REAL_SETS[name](data)[0].ds
    assert ds.colloc.vet().identical(ds)


@pytest.mark.slow
def test_a_level_that_another_expectation_explains_shows_no_slip():
    """Simulated stations on hills in the open sea, whose gravity holds no plate of rock."""
    assert np.isfinite(Drawn.of(2029).estimate(check=False).gravity_disturbance).all()


def test_a_slip_that_begins_within_a_line_is_found():
    at = xc.points(np.linspace(-47, -39, 600), np.linspace(22, 28, 600))
    ds = xc.ReferenceField.named("EGM2008-rebuilt").evaluate(G, at)[[G]]
    ds[G] = "point", ds[G].values * np.where(np.arange(600) < 470, 1, 10)
    with pytest.raises(xc.CollocError, match=r"about rows .* 10 times"):
        ds.colloc.vet()

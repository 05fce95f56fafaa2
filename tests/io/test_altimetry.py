import netCDF4
import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from xcolloc.io.altimetry import track_files

LAT, LON = np.linspace(0, 0.3, 6), np.linspace(10, 10.1, 6)
TIMES = np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(1, "s")
ANOMALY, SURFACE, FLAG = np.arange(6) / 10, np.full(6, 20.0), np.array([0, 0, 16, 0, 0, 0])


def simulated_pass(path, names, attrs=None):
    """`names` are the paths of longitude, latitude, time, anomaly, mean surface and flag."""
    groups = {"": {}}
    for name, values in zip(names, (LON, LAT, TIMES, ANOMALY, SURFACE, FLAG), strict=True):
        group, _, leaf = name.rpartition("/")
        groups.setdefault(group, {})[leaf] = ("row", values)
    for group, variables in groups.items():
        ds = xr.Dataset(variables, attrs={} if group else attrs)
        ds.to_netcdf(path, "a" if group else "w", group=group or None)
    return path


GROUPED = ["longitude", "latitude", "time", "ku/ssha", "mean_sea_surface_cnescls", "ice_flag"]
LAYOUTS = {
    "Jason GDR-F": ([f"data_01/{name}" for name in GROUPED], "WGS84"),
    "Jason GDR": (["lon", "lat", "time", "ssha", "mean_sea_surface", "surface_type"], "TOPEX"),
    "Sentinel-3": (
        ["lon_01", "lat_01", "time_01", "ssha_01_ku", "mean_sea_surf_sol1_01", "surf_type_01"],
        "WGS84",
    ),
    "RADS": (["lon", "lat", "time", "sla", "mss_dtu18", "flags"], "TOPEX"),
}


@pytest.mark.parametrize("product", LAYOUTS)
def test_simulated_layouts(tmp_path, product):
    file = simulated_pass(tmp_path / "pass.nc", LAYOUTS[product][0])
    ds = xc.open_tracks(file)
    assert ds.ssh.chunks and (ds.product, ds.ssh.ellipsoid) == (product, LAYOUTS[product][1])
    np.testing.assert_allclose(ds.ssh, [20, 20.1, np.nan, 20.3, 20.4, 20.5])
    np.testing.assert_array_equal(ds.time, TIMES)
    assert xc.open_tracks(file, apply_flags=False).ssh.notnull().all()


@pytest.mark.parametrize(("comment", "height"), [("", 20), ("less mean_sea_surf_sol2_01", 21)])
def test_the_mean_surface_is_the_one_that_the_anomaly_names(tmp_path, comment, height):
    ds = xr.load_dataset(simulated_pass(tmp_path / "a.nc", LAYOUTS["Sentinel-3"][0]))
    ds["mean_sea_surf_sol2_01"] = ds.mean_sea_surf_sol1_01 + 1
    ds.ssha_01_ku.attrs["comment"] = comment
    ds.to_netcdf(tmp_path / "b.nc")
    assert xc.open_tracks(tmp_path / "b.nc").ssh.values[0] == height


def test_missions_on_different_ellipsoids_are_brought_to_one(tmp_path):
    for product in "Jason GDR", "Sentinel-3":
        simulated_pass(tmp_path / f"{product}.nc", LAYOUTS[product][0])
    ds = xc.open_tracks(tmp_path / "*.nc")
    assert ds.ssh.values[[0, 6]] == pytest.approx([19.3, 20], abs=1e-3)
    assert (ds.ssh.ellipsoid, ds.ssh.tide_system) == ("WGS84", "mean_tide")
    assert ds.arc.values.tolist() == [0] * 6 + [1] * 6


def test_ragged_trajectories(tmp_path):
    standard = {"standard_name": "sea_surface_height_above_reference_ellipsoid", "units": "m"}
    rows = xr.Dataset(
        {"h": ("obs", ANOMALY, standard), "id": ("pass", ["b", "a"], {"cf_role": "trajectory_id"})},
        {"lon": ("obs", LON), "lat": ("obs", LAT), "time": ("obs", TIMES)},
    )
    layouts = {
        "bbbbaa": ("pass", [4, 2], {"sample_dimension": "obs"}),
        "bababa": ("obs", [0, 1] * 3, {"instance_dimension": "pass"}),
    }
    for labels, variable in layouts.items():
        rows.assign(ragged=variable).to_netcdf(tmp_path / f"{labels}.nc")
        ds = xc.open_tracks(tmp_path / f"{labels}.nc").compute().sortby("time")
        assert "".join(ds.arc.values) == labels
        np.testing.assert_array_equal(ds.h, ANOMALY)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_names_itself(tmp_path, sample, form):
    file = tmp_path / "cut.nc"
    sample.drop_encoding().drop_vars("time").to_netcdf(file, format=form)
    file.write_bytes(file.read_bytes()[:-20_000])
    with pytest.raises(xc.CollocError, match=r"cut\.nc.*truncated"):
        xc.open_tracks(file)


def test_openadb_files_equal_their_rows_in_the_collection(data):
    folder = data / "south_atlantic"
    ds = xc.open_tracks(folder / "openadb" / "*", apply_flags=False).compute()
    whole = xc.open_tracks(folder / "saral_2015.nc", apply_flags=False).compute()
    assert len(np.unique(ds.arc)) == 8 and ds.ssh.ellipsoid == "TOPEX"
    for _, one in ds.groupby("arc"):
        same = (whole.cycle == one.cycle[0]) & (whole.pass_number == one.pass_number[0])
        rows = whole.isel(point=same.values)
        for name in "lon", "lat", "ssh", "flag":
            np.testing.assert_allclose(one[name], rows[name], atol=2e-6)
        assert np.abs(one.time.values - rows.time.values).max() < np.timedelta64(1, "ms")
    flagged = xc.open_tracks(folder / "saral_2015.nc")
    np.testing.assert_array_equal(flagged.ssh, whole.ssh.where(whole.flag == 0))


@pytest.mark.parametrize(
    ("pattern", "parts", "ellipsoid"),
    [
        ("S6A_*", ("data_01/ku/ssha", "data_01/mean_sea_surface_sol1"), "WGS84"),
        ("JA1_*", ("ssha", "mean_sea_surface"), "TOPEX"),
    ],
)
def test_real_passes(data, pattern, parts, ellipsoid):
    file = next((data / "formats").glob(pattern))
    with netCDF4.Dataset(file) as raw:
        expected = sum(raw[part][:] for part in parts).filled(np.nan)
    ds = xc.open_tracks(file, apply_flags=False)
    np.testing.assert_allclose(ds.ssh, expected, atol=1e-9)
    assert ds.ssh.ellipsoid == ellipsoid
    assert 0.8 * ds.ssh.count() < xc.open_tracks(file).ssh.count() <= ds.ssh.count()


def test_a_product_of_anomalies_is_refused(data):
    with pytest.raises(xc.CollocError, match="anomalies only"):
        xc.open_tracks(data / "formats" / "dt_med_*")


@pytest.mark.parametrize(("in_memory", "opens"), [(100, 1), (0, 2)])
def test_files_are_opened_at_most_twice(tmp_path, monkeypatch, in_memory, opens):
    inside = simulated_pass(tmp_path / "inside.nc", LAYOUTS["RADS"][0])
    ds = xr.load_dataset(inside)
    ds.assign(lon=ds.lon + 40).to_netcdf(tmp_path / "outside.nc")
    opened, open_groups = [], track_files.open_groups
    monkeypatch.setattr(track_files, "_ROWS_IN_MEMORY", in_memory)
    monkeypatch.setattr(
        track_files, "open_groups", lambda *args: opened.append(args[0].stem) or open_groups(*args)
    )
    tracks = xc.open_tracks(tmp_path / "*.nc", region=(9, 11, -1, 1)).compute()
    np.testing.assert_allclose(tracks.ssh, [20, 20.1, np.nan, 20.3, 20.4, 20.5])
    assert (opened.count("inside"), opened.count("outside")) == (opens, 1)
    with pytest.raises(xc.CollocError, match="None of the 2 files"):
        xc.open_tracks(tmp_path / "*.nc", region=(100, 101, 0, 1))


FLAT_01 = ["lon_01", "lat_01", "time_01", "ssha_01_ku", "mean_sea_surf_sol1_01"]


@pytest.mark.parametrize(
    ("product", "names"),
    [
        ("SARAL GDR-F", ["lon", "lat", "time", "ssha", "mean_sea_surface_sol1", "ice_flag"]),
        ("TOPEX GDR-F", [*GROUPED[:3], "ssha", "mean_sea_surface_cnescls", "range_ku_qual"]),
        ("CryoSat-2", [*FLAT_01, "qual_ssha_01_ku"]),
        ("Sentinel-3", [*FLAT_01, "open_sea_ice_flag_01_ku"]),
        (
            "Jason GDR-F",
            [f"data_01/{n}" for n in (*GROUPED[:5], "ku/range_ocean_compression_qual")],
        ),
        ("RADS", ["lon", "lat", "time_mjd", "sla", "mss", "flags"]),
    ],
)
def test_other_layouts_and_their_flags(tmp_path, product, names):
    ds = xc.open_tracks(simulated_pass(tmp_path / "pass.nc", names))
    assert ds.product == product
    np.testing.assert_allclose(ds.ssh, [20, 20.1, np.nan, 20.3, 20.4, 20.5])


def test_a_swath_gives_its_corrected_heights_and_never_its_geoid(tmp_path):
    dims, ones = ("num_lines", "num_pixels"), np.ones((6, 3))
    values = {
        "ssha_karin": 0.1,
        "height_cor_xover": 0.4,
        "mean_sea_surface_cnescls": 20,
        "geoid": 7,
    }
    swath = xr.Dataset({name: (dims, value * ones) for name, value in values.items()})
    swath["ssha_karin_qual"] = dims, FLAG[:, None] * ones
    swath["longitude"], swath["latitude"] = (dims, ones * LON[:3]), (dims, ones * LAT[:, None])
    swath.assign(time=("num_lines", TIMES)).to_netcdf(tmp_path / "swath.nc")
    ds = xc.open_tracks(tmp_path / "swath.nc")
    np.testing.assert_allclose(ds.ssh, np.where(FLAG, np.nan, 20.5).repeat(3))
    np.testing.assert_array_equal(ds.lat, LAT.repeat(3))
    for name in "height_cor_xover", "ssha_karin":
        part = swath.assign(time=("num_lines", TIMES), ssh_karin=swath.geoid).drop_vars(name)
        part.to_netcdf(tmp_path / "part.nc")
        with pytest.raises(xc.CollocError, match=f"lacks '?{name}"):
            xc.open_tracks(tmp_path / "part.nc")


def test_an_empty_mean_surface_is_named(tmp_path):
    ds = xr.load_dataset(simulated_pass(tmp_path / "a.nc", LAYOUTS["Jason GDR"][0]))
    ds.assign(mean_sea_surface=ds.mean_sea_surface * np.nan).to_netcdf(tmp_path / "b.nc")
    with pytest.warns(xc.CollocWarning, match="'mean_sea_surface' is empty"):
        xc.open_tracks(tmp_path / "b.nc").load()


def rads_pass(tmp_path, surfaces, history="", anomaly="ssha", **attrs):
    names = ["lon", "lat", "time", anomaly, "mss", "flags"]
    ds = xr.load_dataset(simulated_pass(tmp_path / "a.nc", names, {"history": history}))
    ds[anomaly].attrs = attrs
    levels = {"mss_dtu15": 15.0, "mss_dtu21": 21.0, "mss_hybrid23": 23.0, "mss": 1.0}
    added = {name: ("row", np.full(6, levels[name])) for name in surfaces}
    ds.drop_vars("mss").assign(added).to_netcdf(tmp_path / "b.nc")
    return tmp_path / "b.nc"


SURFACES = ["mss_dtu15", "mss_dtu21", "mss_hybrid23"]
TWICE = "2025-02-01 : rads_add_sla -S3a -Xgdr_g\n2020-01-01 : rads_add_sla -S3a"


@pytest.mark.parametrize(
    ("record", "height"),
    [
        ({"created_by": "rads_add_sla -Sj2 -C10"}, 15),
        ({"created_by": "rads_add_sla -S6a -Xgdr_g"}, 23),
        ({"created_by": "rads_add_sla -S6a --xml=conf/gdr_g.xml -X gdr_f"}, 15),
        ({"history": TWICE}, 23),
        ({"history": f"2025-03-01 : rads2nc -S3a\n{TWICE}", "anomaly": "sla"}, 15),
    ],
)
def test_rads_gets_back_the_surface_that_its_command_took(tmp_path, record, height):
    file = rads_pass(tmp_path, SURFACES, **record)
    assert xc.open_tracks(file).ssh.values[0] == height
    assert xc.open_tracks(file, prefer="mss_dtu21").ssh.values[0] == 21


@pytest.mark.parametrize(
    ("command", "anomaly", "height"),
    [
        ("rads2nc -Ssa", "sla", 15),
        ("rads2nc -Ssa -Xgdr_g", "sla", 23),
        ("rads2nc -Ssa", "ssha", 23),
        ("rads2nc --sat=j2", "ssha", 15),
    ],
)
def test_an_export_of_rads_has_only_its_own_command(tmp_path, command, anomaly, height):
    stamp = f"{command} -Vtime,lat,lon,{anomaly},mss_dtu21,mss_dtu15,mss_hybrid23"
    file = rads_pass(tmp_path, SURFACES, anomaly=anomaly, created_by=stamp)
    assert xc.open_tracks(file).ssh.values[0] == height


@pytest.mark.parametrize(
    ("surfaces", "command", "message"),
    [
        (SURFACES, "", "does not say which is meant"),
        (["mss_dtu21"], "rads_add_sla -Sj2", "subtracted 'mss_dtu15'"),
        (["mss"], "rads2nc -S3a -Vssha,mss", "subtracted 'mss_hybrid23'"),
    ],
)
def test_rads_without_its_surface_is_refused(tmp_path, surfaces, command, message):
    file = rads_pass(tmp_path, surfaces, created_by=command)
    with pytest.raises(xc.CollocError, match=message):
        xc.open_tracks(file)
    assert xc.open_tracks(file, prefer=surfaces[0]).ssh.notnull().any()


def test_jason_3_has_the_layout_of_sentinel_6_and_its_own_name(tmp_path):
    names = [f"data_01/{name}".replace("cnescls", "sol1") for name in GROUPED]
    file = simulated_pass(tmp_path / "a.nc", names, {"mission_name": "Jason-3"})
    assert xc.open_tracks(file).product == "Jason GDR-G"


def test_sentinel_3s_own_flag(tmp_path):
    ds = xc.open_tracks(simulated_pass(tmp_path / "a.nc", [*FLAT_01, "quality_ssha_01_ku"]))
    np.testing.assert_array_equal(ds.ssh.isnull(), FLAG != 0)


def test_a_real_pass_of_sentinel_3(data):
    file = next((data / "formats").glob("S3B_*"))
    with netCDF4.Dataset(file) as raw:
        heights = (raw["ssha_01_ku"][:] + raw["mean_sea_surf_sol1_01"][:]).filled(np.nan)
        is_good = raw["quality_ssha_01_ku"][:].filled(1) == 0
    found = xc.open_tracks(file).ssh.values
    is_kept = np.isfinite(found)
    assert is_good[is_kept].all() and is_kept.sum() > 0.9 * is_good.sum()
    np.testing.assert_allclose(found[is_kept], heights[is_kept], atol=1e-9)


@pytest.mark.parametrize(
    "anomalies",
    [
        {"ssha_filtered": 0.3, "ssha_unedited": 0.2, "ssha_unfiltered": 0.1},
        {"ssha_noiseless": 0.3, "ssha_unedited": 0.2, "ssha": 0.1},
    ],
)
def test_swot_level_3_gives_its_unfiltered_heights(tmp_path, anomalies):
    dims, ones = ("num_lines", "num_pixels"), np.ones((6, 2))
    columns = anomalies | {"mss": 20, "mdt": 0.7, "calibration": 0.4, "quality_flag": FLAG[:, None]}
    columns |= {"longitude": LON[:2], "latitude": LAT[:, None]}
    swath = xr.Dataset({name: (dims, value * ones) for name, value in columns.items()})
    swath.assign(time=("num_lines", TIMES)).to_netcdf(tmp_path / "a.nc")
    ds = xc.open_tracks(tmp_path / "a.nc")
    np.testing.assert_allclose(ds.ssh, np.where(FLAG, np.nan, 20.1).repeat(2))

"""What users pass on holds no names of folders. All data are simulated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, stations
from xcolloc.cli import main
from xcolloc.errors import warn
from xcolloc.support.folder_names import without_folders

FOLDER = Path("secret client, Inc. (é)") / "secret 2"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ncks -O /home/ann/in.nc ../work/out.nc", "ncks -O in.nc out.nc"),
        (
            "gmt grdcut /data/Big Client/dem -G/tmp/a.nc -R1/2/3/4",
            "gmt grdcut dem -Ga.nc -R1/2/3/4",
        ),
        (r"C:\Users\Ann Lee\a.csv, line 3: 5 m/s2", "a.csv, line 3: 5 m/s2"),
        (r"f(terrain='\\\\server\\share\\dem.tif')", "f(terrain='dem.tif')"),
        ("/data/a.csv is in um/s2", "a.csv is in um/s2"),
        ("from ~/x/a.csv and file:///home/ann/b.csv", "from a.csv and file:b.csv"),
    ],
)
def test_paths_in_text_from_elsewhere(text, expected):
    assert without_folders(text) == expected


def test_other_slashes_stay():
    text = (
        "GNSS/levelling, 2 +/- 1 mGal/m, kg/m³, 01/02/2020, --region -30/-10/5.5/20, "
        'a = b / c.values, https://example.org/data/a.nc, doi:10.5880/icgem.a1, "\\n", 1/2'
    )
    assert without_folders(text) == text


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With two files of heights, and a dynamic topography that leaves some rows out."""
    monkeypatch.chdir(tmp_path)
    FOLDER.mkdir(parents=True)
    for k in range(2):
        ds = stations(30, N, 0.1, seed=k).drop_vars("covariance_model")
        ds.assign_attrs(history="ncks /home/secret/raw.nc").to_netcdf(FOLDER / f"s{k}.nc")
    cells = xc.grid((9, 15, 39, 45), 1).drop_vars("height")
    (0.01 * cells.lon + 0 * cells.lat).assign_attrs(units="m").to_netcdf(FOLDER / "mdt")
    return FOLDER


def assert_nothing_secret(*datasets):
    for ds in datasets:
        assert "secret" not in str([ds.attrs, *(v.attrs for v in ds.variables.values())])


@pytest.mark.filterwarnings("ignore::xcolloc.errors.CollocWarning")
def test_a_result_records_no_folder_in_its_call_history_warnings_or_labels(folder, monkeypatch):
    parts = [xr.load_dataset(folder / f"s{k}.nc") for k in range(2)]
    both = xc.combine(*parts)
    assert both.file.paths.split() == ["s0.nc", "s1.nc"]
    describe = xc.ReferenceField._description.fget

    def warning(field):
        warn(f"{(folder / 'mdt').absolute()} is doubted, and so is {folder / 'mdt'}.")
        return describe(field)

    monkeypatch.setattr(xc.ReferenceField, "_description", property(warning))
    options = {"covariance": MODEL, "dynamic_topography": str(folder / "mdt"), "check": False}
    result = parts[0].colloc.estimate(G, both, reference=xc.ReferenceField.builtin(2), **options)
    assert "mdt is doubted, and so is mdt." in result.warnings and "raw.nc" in result.history
    assert_nothing_secret(result, both)


def test_files_of_one_name_in_two_folders_stay_apart(tmp_path):
    years = []
    for year in range(2):
        (tmp_path / str(year)).mkdir()
        files = [tmp_path / str(year) / f"day{day}.nc" for day in range(2)]
        for day, file in enumerate(files):
            stations(5, seed=2 * year + day).to_netcdf(file)
        years.append([xr.load_dataset(file) for file in files])
    for ds in xc.combine(*years[0], *years[1]), xc.combine(*(xc.combine(*days) for days in years)):
        np.testing.assert_array_equal(ds.file, np.repeat(range(4), 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("default::xcolloc.errors.CollocWarning")
@pytest.mark.parametrize(("is_absolute", "suffix"), [(True, "nc"), (False, "tif")])
def test_the_files_of_a_command_hold_no_folder(folder, is_absolute, suffix):
    folder = folder.absolute() if is_absolute else folder
    words = ["estimate", f"{folder}/s*.nc", "--noise", f"{folder}/s0.nc=0.2", "--spacing", "1"]
    words += ["--reference", "none", "--dynamic-topography", f"{folder}/mdt"]
    words += [f"-o{folder}/r.{suffix}", f"--report={folder}/r.html", "--plot", f"{folder}/r.svg"]
    assert main(words) == 0
    for file in folder.glob("r.*"):
        assert b"secret" not in file.read_bytes(), file.name
    assert "--noise s0.nc=0.2 --spacing 1" in (folder / "r.html").read_text(encoding="utf-8")

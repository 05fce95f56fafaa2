"""Columns as the file spells them, and by their customary names."""

import numpy as np
import pytest

import xcolloc as xc
from xcolloc.cli import arguments, inputs

COLUMNS = {
    "Elev": 300.5,
    "ObsGrav": 3190.5,
    "OG": 980_600.5,
    "FAA (mGal)": 12.5,
    "CBA": -20.5,
    "FA56s-GRS80": 7.5,
}


def observations(tmp_path, headings, *flags):
    values = ",".join(str(COLUMNS[name]) for name in headings)
    (tmp_path / "a.csv").write_text(f"lon,lat,{','.join(headings)}\n10.5,45.5,{values}\n")
    words = ["estimate", str(tmp_path / "a.csv"), "-o", "a.nc", *flags]
    return inputs.observations(arguments.command_parser().parse_args(words), None)


def declared(ds):
    return {v.item(): v.quantity for v in ds.data_vars.values() if "quantity" in v.attrs}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--variable", "FAA (mGal)"], {12.5: "gravity_anomaly"}),
        (["--variable", "CBA"], {-20.5: "bouguer_anomaly"}),
        (["--variable", "og"], {980_600.5: "gravity"}),
        (
            ["--variable", "FA56s-GRS80", "--observed", "gravity_disturbance"],
            {7.5: "gravity_disturbance"},
        ),
        (["--columns", "CBA:gravity_anomaly"], {-20.5: "gravity_anomaly"}),
    ],
)
def test_a_column_is_chosen_as_it_is_spelled(tmp_path, flags, expected):
    assert declared(observations(tmp_path, COLUMNS, *flags)) == expected


def test_only_a_name_that_leaves_no_doubt_needs_no_flag(tmp_path, capsys):
    ds = observations(tmp_path, ["Elev", "ObsGrav", "CBA"])
    assert declared(ds) == {-20.5: "bouguer_anomaly"}
    assert "cba is taken as bouguer_anomaly" in capsys.readouterr().out
    with pytest.raises(xc.CollocError, match=r"\['og', 'faa', 'cba'\].*--variable"):
        observations(tmp_path, COLUMNS)
    with pytest.raises(xc.CollocError, match="what 'obsgrav' holds"):
        observations(tmp_path, ["Elev", "ObsGrav"])


def test_heights_are_declared_by_their_flag(tmp_path, capsys):
    plain, lowered = (
        observations(tmp_path, ["Elev", "OG"], *flags).colloc.reduce_gravity().gravity_anomaly
        for flags in ([], ["--heights", "ellipsoid"])
    )
    # The geoid lies some 46 m above the ellipsoid there.
    np.testing.assert_allclose(plain - lowered, 0.3086 * 46, atol=1.5)
    observations(tmp_path, ["CBA"], "--heights", "ellipsoid")
    assert "--heights is not used" in capsys.readouterr().err

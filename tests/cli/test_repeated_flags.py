"""A flag that is repeated adds up, or is refused. All data are simulated."""

import argparse

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G, stations
from xcolloc.cli import main
from xcolloc.cli.arguments import parsers_of_commands

COMMANDS = parsers_of_commands()
PREDICT = "--reference none --covariance TscherningRapp amplitude=200 s=0.994 --no-plot -o out.nc"
PREDICT += " --region 10 14 40 44 --spacing 2"


@pytest.fixture(autouse=True)
def in_a_folder_with_three_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(["a1.csv", "a2.csv", "b.csv"]):
        stations(30)[[G]].isel(point=slice(10 * k, 10 * k + 10)).colloc.write(name)


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_forgets_its_first_value(command, capsys):
    parser = COMMANDS[command]
    files = ["x" for action in parser._actions if not action.option_strings]
    for action in (a for a in parser._actions if a.option_strings and a.nargs != 0):
        flag, (first, second, *_) = action.option_strings[-1], action.choices or ("1", "2")
        output = ["-o", "x"] * (command != "info" and flag != "--output")
        assert parser.parse_args([*files, *output, flag, first, flag, first])
        words = [*files, *output, flag, first, flag, second]
        if isinstance(action, argparse._AppendAction):
            assert getattr(parser.parse_args(words), action.dest) == [first, second]
        else:
            with pytest.raises(SystemExit, match="2"):
                parser.parse_args(words)
            assert f"{flag} is given twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "noises"),
    [
        ("a1.csv a2.csv b.csv --noise 1 --noise 2 --noise 7", [1, 2, 7]),
        ("a*.csv b.csv --noise 7 --noise 7", [7, 7, 7]),
        ("a*.csv b.csv --noise a2.csv=2 --noise a*.csv=1 --noise 7", [1, 2, 7]),
        (f"a*.csv b.csv --noise 7 -q {G} -q {G}", [7, 7, 7]),
    ],
)
def test_each_file_gets_the_noise_that_was_meant(words, noises):
    assert main(f"predict {words} {PREDICT}".split()) == 0
    ds = stations(30).colloc.declare(G, noise=np.repeat(noises, 10).astype(float))
    model = xc.TscherningRapp(amplitude=200, s=0.994)
    direct = ds.colloc.predict(G, xc.grid((10, 14, 40, 44), 2), covariance=model)
    np.testing.assert_allclose(xr.load_dataset("out.nc")[G], direct[G])


@pytest.mark.parametrize(
    "words",
    [
        "a*.csv b.csv --noise 0.1 --noise 30",
        "a*.csv --noise 0.1 --noise 30",
        "b.csv --noise 0.1 --noise 30",
        "b.csv --noise b.csv=0.1 --noise ./b.csv=30",
        "a*.csv --noise a*=0.1 --noise *.csv=30",
        "b.csv --columns lon,lat,a,b,c --columns lat,lon,a,b,c",
    ],
)
def test_values_that_contradict_each_other_are_refused(words, capsys):
    assert main(f"predict {words} {PREDICT}".split()) == 1
    assert "Give it once" in capsys.readouterr().err


def test_renamings_add_up(capsys):
    assert main(f"info a*.csv --columns {G}:first --columns azimuth:second".split()) == 0
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert rows.count("first") == rows.count("second") == 2

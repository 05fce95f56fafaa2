"""A command replaces its own outputs, and nothing else. All data are simulated."""

import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import dask
import pytest

import xcolloc as xc
from tests.support import N, python_process, slow_except, stations, wait_until
from xcolloc.cli import main
from xcolloc.collocation.tiler.tile import TileWork
from xcolloc.io.writing import SUFFIXES

PREDICT = f"predict g.csv -q {N} --reference none --covariance TscherningRapp s=0.99 --spacing 1"
MINE = b"the user's own"


@pytest.fixture(autouse=True)
def in_a_folder_with_stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stations(40).colloc.write("g.csv")


def run(words):
    return main(f"{PREDICT} {words}".split())


@pytest.mark.parametrize("suffix", slow_except(SUFFIXES, ".nc", ".gtx"))
def test_each_format_is_replaced_only_while_it_is_as_it_was_written(suffix):
    words, output = f"--no-plot -o a{suffix}", Path(f"a{suffix}")
    assert run(words) == 0 and run(words) == 0
    output.write_bytes(edited := output.read_bytes()[:-1] + b"?")
    assert run(words) == 1 and output.read_bytes() == edited
    assert run(f"{words} --overwrite") == 0 and run(words) == 0
    assert set(os.listdir()) - {"a.gtx.aux.xml"} == {output.name, "g.csv"}


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"{PREDICT} -o a.csv", "a.csv"),
        (f"{PREDICT} -o a.nc --plot b.pdf", "b.pdf"),
        ("estimate g.csv -o a.nc --report b.html", "b.html"),
        ("heights g.csv g.csv -o a.csv", "a.csv"),
        ("demo", "xcolloc-demo.nc"),
    ],
)
def test_a_file_of_the_users_is_refused_before_anything_is_read(line, name, capsys):
    Path(name).write_bytes(MINE)
    Path("g.csv").write_text("no table")
    assert main(line.split()) == 1
    said = capsys.readouterr()
    assert name in said.err and "--overwrite" in said.err and not said.out
    assert Path(name).read_bytes() == MINE and len(os.listdir()) == 2


@pytest.mark.slow
def test_a_picture_that_was_not_named_is_never_replaced():
    Path("a.png").write_bytes(MINE)
    for more in "", "", "--overwrite":
        assert run(f"-o a.nc --report a.html {more}") == 0
    assert Path("a.png").read_bytes() == MINE
    assert sorted(os.listdir()) == ["a-map.png", "a.html", "a.nc", "a.png", "g.csv"]


@pytest.mark.parametrize(
    "words",
    [
        "-o g.csv",
        "-o link.csv",
        "-o dem.tif --terrain de*.tif",
        "-o dem.tif --dynamic-topography ~/dem.tif",
        "-o a.nc --plot dem.png --terrain dem.png",
        "-o dem.tif --terrain .",
    ],
)
def test_not_even_overwrite_replaces_an_input(words, capsys, monkeypatch):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, os.getcwd())
    os.link("g.csv", "link.csv")
    for name in "dem.tif", "dem.png":
        Path(name).write_bytes(MINE)
    assert run(f"{words} --overwrite") == 1 and "one of the inputs" in capsys.readouterr().err


def test_a_copy_of_the_folder_is_known_and_a_copy_under_another_name_is_not():
    assert run("--no-plot -o a.csv") == 0
    os.mkdir("copy")
    for name in "copy/a.csv", "kept.csv":
        shutil.copyfile("a.csv", name)
    assert run("--no-plot -o copy/a.csv") == 0 and run("--no-plot -o kept.csv") == 1


def test_an_empty_file_is_no_loss():
    Path("a.csv").touch()
    assert run("--no-plot -o a.csv") == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs extended attributes")
def test_an_output_is_known_where_no_list_can_be_kept(monkeypatch):
    try:
        os.setxattr("g.csv", "user.test", b"")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("g.csv"))
    assert run("--no-plot -o a.csv") == 0 and run("--no-plot -o a.csv") == 0


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_work(capsys):
    solve = TileWork.gather

    def meanwhile(*arguments):
        Path("a.tsv").write_bytes(MINE)
        return solve(*arguments)

    words = "--cap 1 --no-plot -o a.tsv"
    with mock.patch("xcolloc.cli.outputs._WORTH_RESUMING", 0), dask.config.set(scheduler="sync"):
        with mock.patch.object(TileWork, "gather", meanwhile):
            assert run(words) == 1 and Path("a.tsv").read_bytes() == MINE
        with mock.patch.object(TileWork, "gather", side_effect=AssertionError):
            assert run(f"{words} --overwrite") == 0
    assert "resuming" in capsys.readouterr().out and N in xc.read_table("a.tsv")


@pytest.mark.slow
def test_a_second_command_is_refused_while_the_first_lives_and_no_longer(capsys):
    code = (
        "import sys, time, pathlib; from xcolloc.cli import inputs, main;"
        "inputs.observations = lambda *_: pathlib.Path('began').touch() or time.sleep(600);"
        "main(sys.argv[1:])"
    )
    with python_process("-c", code, *PREDICT.split(), "-o", "a.csv") as process:
        wait_until(lambda: Path("began").exists() or process.poll() is not None)
        assert run("-o a.csv --overwrite") == 1 and "Another run" in capsys.readouterr().err
    assert run("--no-plot -o a.csv") == 0
    assert sorted(os.listdir()) == ["a.csv", "began", "g.csv"]

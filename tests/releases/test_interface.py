"""A program written against a release keeps working: names may be added, and none taken away."""

import json
from pathlib import Path

import pytest

from tests.releases.interface import command_line, python_names

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))
# These may be repeated today. tests/cli shows that one plain value means what it did.
FOR_EACH_FILE = "--columns", "--noise"
each_release = pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.parent.name)


def accepts_every_call(released, today):
    """Whether each call that the released arguments allowed still means the same."""
    if released is None or today is None:
        return released is today
    required = {name for name, _, default in released if default is None}
    # An argument that had to be given may have gained a default.
    today = [[name, kind, None if name in required else default] for name, kind, default in today]
    by_position = [each for each in released if each[1].startswith("POSITIONAL")]
    added = [each for each in today if each not in released]
    return (
        today[: len(by_position)] == by_position
        and all(each in today for each in released)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_call([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]])
    for broken in [a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]], None:
        assert not accepts_every_call([a, b], broken)


@each_release
def test_names_and_arguments(file):
    released, today = json.loads(file.read_text())["python"], python_names()
    assert [name for name in released if name not in today] == []
    assert [name for name in released if not accepts_every_call(released[name], today[name])] == []


@each_release
def test_commands_and_flags(file):
    released, today = json.loads(file.read_text())["command line"], command_line()
    assert [flag for flag in released if flag not in today] == []
    for flag, was in released.items():
        assert set(was["choices"]) <= set(today[flag]["choices"]), flag
        same = ["choices", *(["action", "type"] * flag.endswith(FOR_EACH_FILE))]
        assert today[flag] | {key: was[key] for key in same} == was, flag

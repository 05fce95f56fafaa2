"""The fixed-width MGD77 format, rewritten as the lines of its successor MGD77T."""

import re
from dataclasses import replace

from xcolloc.io.cruises.cruise_gravity import FORMULAS, GravitySystem
from xcolloc.support.text import TextFile

_RECORD, _HEADER_LINES = 120, 24
# The fields of MGD77T in their order: first and last column, counted from 1, and decimal places.
# None is a field that the old format lacks.
_COLUMNS = (
    *((2, 9, None), (10, 12, 0), (13, 20, 0), (21, 27, 3), (28, 35, 5), (36, 44, 5)),
    *((45, 45, 0), (120, 120, 0), (46, 51, 4), (52, 57, 1), (58, 59, 0), (60, 60, 0), None),
    *((61, 66, 1), (67, 72, 1), (73, 78, 1), (79, 79, 0), (80, 84, 1), (85, 90, 0), None),
    *((91, 97, 1), (98, 103, 1), (104, 108, 1), None, (109, 113, None), (114, 119, None)),
)


def is_mgd77(file: TextFile) -> bool:
    first = next((line for line in file.lines if line.strip()), "")
    is_record = len(first) == _RECORD and re.match(r"5.{8}[-+ \d]{35}", first)
    return first[9:14] == "MGD77" or bool(is_record)


def system_of(formula: str, datum: str) -> GravitySystem:
    """Read the gravity system from the two codes of a header."""
    named = dict(zip("1234", FORMULAS, strict=True))
    return GravitySystem(named.get(formula.strip()), {"2": True, "3": False}.get(datum.strip()))


def as_mgd77t(file: TextFile) -> tuple[TextFile, dict[str, GravitySystem]]:
    """Rewrite the records as MGD77T, each on its line, and read each survey's gravity system."""
    lines, systems, header_end = [], {}, 0
    for index, line in enumerate(file.lines):
        if line[9:14] == "MGD77":
            if line[0] != "4":
                raise file.error(index, "this is MGD77 from before 1998. Fetch it again as MGD77T.")
            header_end, gravity = (
                index + _HEADER_LINES,
                "".join(file.lines[index + 13 : index + 14]),
            )
            systems[line[1:9].strip()] = system_of(gravity[5:6], gravity[23:24])
        if index < header_end or not line.strip():
            lines.append("")
        elif line[0] != "5" or len(line.rstrip()) > _RECORD or len(line) < _RECORD:
            raise file.error(
                index, "this is no MGD77 record of 120 characters. The file is corrupt."
            )
        else:
            lines.append(
                "\t".join("" if field is None else _cell(line, *field) for field in _COLUMNS)
            )
    return replace(file, lines=[*lines, ""]), systems


def _cell(line: str, first: int, last: int, places: int | None) -> str:
    """Nines fill a field that has no value."""
    text = line[first - 1 : last]
    if re.fullmatch(r"[+-]?9+| +", text):
        return ""
    return f"{text.strip()}e-{places}" if places else text.strip()

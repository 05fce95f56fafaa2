"""Geosoft XYZ: comments after a slash, a record such as "Line 10" before each line, * for none."""

import re
from dataclasses import replace

from xcolloc.support.text import TextFile

# A spreadsheet may have put it in quotes, in two cells, or before empty ones.
_MARKER = re.compile(
    r'[\s"]*(line|tie|base|test|trend|special|random)(?:[\s",;]+|(?=\d))'
    r'([a-z]{0,3}\d[\w.:-]*|(?<=[ ;\t])\d+,\d+|[a-z]\b)[\s",;]*(?:/.*)?',
    re.IGNORECASE,
)
_FLIGHT_OR_DATE = re.compile(r'[\s"]*//\s*(flight|date)[\s,;]+(\d[-/.\d]*)', re.IGNORECASE)
_COMMENT = re.compile(r'^([\s"]*)/+')
# Neither the // of other tables, nor a path.
_OWN_COMMENT = re.compile(r'[\s"]*/(?![/*]|[\w.-]+/)')
_NUMBERS = re.compile(r"[\d*][\s\",;]+[-+.\d*]")
_DUMMY = re.compile(r'(?<![^\s,;"])\*+(?![^\s,;"])')


def as_plain_table(file: TextFile) -> tuple[TextFile, dict[str, dict[int, str]]]:
    """Return the file with GMT's marks for comments and segments, each line in its place.

    With it come the columns that its records make, as the values that begin at each line. Another
    kind of table, where one "Line 3" may be a title, stays as it is.
    """
    markers = ((k, _MARKER.fullmatch(line)) for k, line in enumerate(file.lines))
    names = {k: f"{marker[1].title()} {marker[2]}" for k, marker in markers if marker}
    first = next((line for line in file.lines if line.strip(' \t,;"')), "")
    has_comments = any(map(_OWN_COMMENT.match, file.lines[:200] if names else [first]))
    with_rows = sum(_has_rows(file, k) for k in names)
    if not has_comments and with_rows < (1 if ".xyz" in file.path.name.lower() else 2):
        return file, {}
    columns = {"line_name": names} if names else {}
    for k, line in enumerate(file.lines):
        if record := _FLIGHT_OR_DATE.match(line):
            columns.setdefault(record[1].lower(), {})[k] = record[2]
    lines = [">" if k in names else _plain(line) for k, line in enumerate(file.lines)]
    return replace(file, lines=lines), columns


def _has_rows(file: TextFile, marker: int) -> bool:
    following = (line for line in file.lines[marker + 1 : marker + 9] if not _COMMENT.match(line))
    return _NUMBERS.search(next(filter(str.strip, following), "")) is not None


def _plain(line: str) -> str:
    if "/" in line and _COMMENT.match(line):
        return _COMMENT.sub(r"\1#", line)
    return _DUMMY.sub("NaN", line) if "*" in line else line

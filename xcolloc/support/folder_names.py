"""Text without the names of folders, which tell of people and clients, for what users pass on.

A path may hold blanks, so no pattern finds every one. Those that this process was given are
therefore noted, and the patterns serve for text from elsewhere, such as a file's history.
"""

import os
import re
from pathlib import Path

_names_by_path: dict[str, str] = {}

_FILE_NAME = r"[\w*?.+-]+\.[A-Za-z]\w{0,5}\b"
_WORD = r"""[^\s/\\'"<>|=:;]+"""
# A blank is part of a folder's name, unless a file's name ends before it or an option follows.
_FOLDER = rf"(?:(?!{_FILE_NAME},? ){_WORD} (?!-\w)){{0,4}}{_WORD}[/\\]{{1,2}}"
_ABSOLUTE = rf"(?:~?/|[A-Za-z]:[/\\]{{1,2}}|\\{{2,4}})(?:{_FOLDER})+"
_RELATIVE = rf"(?:[\w~*@.+-]+[/\\]{{1,2}})+(?={_FILE_NAME})"
# An option may be joined to its path, as in GMT's -G/home/a.nc. An address on the web is kept.
_FOLDERS = re.compile(
    rf"""(?P<kept>\b(?:https?|ftp|tcp)://\S+|\bdoi:\S+)|"""
    rf"""(?<![^\s'"=(\[,:;<>])(?P<option>-[A-Za-z])?(?:(?://)?{_ABSOLUTE}|{_RELATIVE})"""
)


def note_path(given: str | os.PathLike[str]) -> None:
    """Remember a path or a pattern, in each form in which a message may show it."""
    path = Path(os.path.expanduser(given))
    for form in os.fspath(given), str(path), str(path.absolute()), os.path.realpath(path):
        if path.name and form != path.name:
            _names_by_path[form] = path.name


def without_folders(text: str) -> str:
    """Cut each path in the text down to its last name."""
    if "/" not in text and "\\" not in text:
        return text
    for path in sorted((p for p in list(_names_by_path) if p in text), key=len, reverse=True):
        text = text.replace(path, _names_by_path[path])
    return _FOLDERS.sub(lambda match: match["kept"] or match["option"] or "", text)

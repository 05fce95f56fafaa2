"""Which files a command wrote, so that it replaces those and no others.

Some formats have no room for a mark, and a mark would outlive an edit. So a digest of each
output's name and contents is kept, in two places. A list in the user's own folder works on every
file system. An extended attribute of the file also serves a container or a colleague.
"""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

import platformdirs

_ATTRIBUTE = "user.xcolloc.written"


def record_as_written(file: Path) -> None:
    """Keep the file's digest. Where it cannot be kept, the next run needs --overwrite."""
    digest = _digest(file)
    with suppress(OSError):
        _list_of_digests().parent.mkdir(parents=True, exist_ok=True)
        with _list_of_digests().open("ab") as digests:
            digests.write(digest + b"\n")
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(file, _ATTRIBUTE, digest)


def is_replaceable(file: Path) -> bool:
    """Tell whether nothing would be lost: the file is absent, empty, or as a command wrote it."""
    if not os.path.lexists(file):
        return True
    if not (file.is_file() and os.access(file, os.R_OK)):
        return False
    recorded = b""
    with suppress(OSError):
        recorded += _list_of_digests().read_bytes()
    if sys.platform == "linux":
        with suppress(OSError):
            recorded += os.getxattr(file, _ATTRIBUTE)
    return file.stat().st_size == 0 or _digest(file) in recorded


def _digest(file: Path) -> bytes:
    """Hash the contents and the name, since a copy under another name is the user's."""
    with file.open("rb") as contents:
        digest = hashlib.file_digest(contents, lambda: hashlib.sha256(os.fsencode(file.name)))
    return digest.hexdigest()[:32].encode()


def _list_of_digests() -> Path:
    return platformdirs.user_state_path("xcolloc", appauthor=False) / "written.txt"

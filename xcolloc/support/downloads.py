"""Files from the internet, kept in a cache. Nothing here runs unless the user names a data set.

The cache and a mirror both have a folder for each server, and below it the server's own paths.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from xcolloc.errors import CollocError
from xcolloc.support.files import atomic
from xcolloc.support.progress import Progress, progress_bar

CACHE_VARIABLE, MIRROR_VARIABLE = "XCOLLOC_CACHE", "XCOLLOC_MIRROR"
_GMT_DOMAIN = "generic-mapping-tools.org"
GMT_SERVER = f"https://oceania.{_GMT_DOMAIN}"
# From check-mirrors.yml of GMT's gmtserver-admin.
_GMT_MIRRORS = (
    "noaa",
    "portugal",
    "singapore",
    "brasil",
    "australia",
    "china",
    "sdsc-opentopography",
)
_TRIES = 3
# Seconds of silence from a server.
_TIMEOUT = 30

Contents = TypeVar("Contents")


def cached_path(address: str) -> Path:
    import pooch

    folder = os.environ.get(CACHE_VARIABLE) or pooch.os_cache("xcolloc")
    return Path(folder).expanduser() / address.partition("://")[2]


def fetched(
    address: str,
    read: Callable[[Path], Contents],
    sha256: str | None = None,
    progress: Progress = "auto",
) -> Contents:
    """Return what `read` makes of the file.

    A file with the right checksum stays in the cache, whatever becomes of reading it. Without a
    checksum, `read` is the test: a file that it refuses is deleted, and fetched again.
    """
    path, causes = cached_path(address), {}
    if os.path.exists(path):
        _require_usable(path, sha256)
        if sha256 is not None:
            return read(path)
        with contextlib.suppress(CollocError):
            return read(path)
    with _folder_for(path):
        path.unlink(missing_ok=True)
        for source in _sources(address):
            if (cause := _download(source, path, sha256, progress)) is None:
                try:
                    return read(path)
                except CollocError as error:
                    if sha256 is not None:
                        raise
                    cause = f"what came cannot be read: {error}"
                    path.unlink(missing_ok=True)
            causes[source] = cause
    # That a mirror has another layout says the least.
    source = min(causes, key=lambda source: causes[source].endswith("404"))
    raise CollocError(
        f"{source} could not be fetched ({causes[source]}). Try again, or fetch {address} by other "
        f"means and save it as {path}. {MIRROR_VARIABLE} names a mirror, and {CACHE_VARIABLE} "
        "another folder."
    )


def _require_usable(path: Path, sha256: str | None) -> None:
    import pooch

    if not os.access(path, os.R_OK):
        raise CollocError(
            f"{path} may be read only by its owner. Have that changed, as with chmod a+r, or name "
            f"another folder in {CACHE_VARIABLE}."
        )
    if sha256 is not None and pooch.file_hash(str(path)) != sha256:
        raise CollocError(
            f"{path} is not the published file: its checksum differs. Delete it to have it "
            "fetched again, or give it by its path if it is meant."
        )


def _sources(address: str) -> list[str]:
    """List the addresses to try. If the user names a mirror, no other host is asked."""
    mirror = os.environ.get(MIRROR_VARIABLE, "").rstrip("/")
    as_in_cache = f"{mirror}/{address.partition('://')[2]}"
    if not address.startswith(GMT_SERVER):
        return [as_in_cache if mirror and not mirror.endswith(_GMT_DOMAIN) else address]
    below = address.removeprefix(GMT_SERVER)
    if mirror:
        return [mirror + below, as_in_cache]
    return [address, *(f"https://{name}.{_GMT_DOMAIN}{below}" for name in _GMT_MIRRORS)]


class _NotFetched(Exception):
    """A failed download. `is_final` says that the same server need not be asked again."""

    def __init__(self, cause: str, is_final: bool = False) -> None:
        self.cause, self.is_final = cause, is_final


def _download(source: str, path: Path, sha256: str | None, progress: Progress) -> str | None:
    """Put the file in its place at one stroke, or return the cause of the failure."""
    for _ in range(_TRIES):
        try:
            with atomic(path) as temporary:
                _receive(source, temporary, sha256, progress)
            return None
        except _NotFetched as failure:
            cause = failure.cause
            if failure.is_final:
                break
    return cause


def _receive(source: str, path: Path, sha256: str | None, progress: Progress) -> None:
    import pooch
    import requests

    with progress_bar(1, source.rpartition("/")[2], progress) as bar:
        bar.unit, bar.unit_scale = "B", True
        try:
            # pooch takes a bar that is switched off for none.
            pooch.HTTPDownloader(not bar.disable and bar, timeout=_TIMEOUT)(source, path, None)
        except requests.RequestException as error:
            status = getattr(error.response, "status_code", "")
            is_final = status == 404 or isinstance(error, requests.Timeout)
            raise _NotFetched(f"{type(error).__name__} {status}".strip(), is_final) from error
    if sha256 is not None and pooch.file_hash(str(path)) != sha256:
        raise _NotFetched("what came has another checksum")


@contextlib.contextmanager
def _folder_for(path: Path) -> Iterator[None]:
    """Make the file's folder, and remove it again if it stays empty."""
    new_folders = [folder for folder in path.parents if not os.path.exists(folder)]
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise CollocError(
            f"The cache has no whole {path}, and may not be written. Have its owner fetch the "
            f"file, or name another folder in {CACHE_VARIABLE}."
        )
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            for folder in new_folders:
                folder.rmdir()

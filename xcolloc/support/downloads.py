"""Files from the internet, kept in a cache. Nothing here runs unless the user names a data set.

The cache and a mirror both have a folder for each server, and below it the server's own paths.
"""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from xcolloc.errors import CollocError
from xcolloc.support.progress import Progress, progress_bar

CACHE_VARIABLE, MIRROR_VARIABLE = "XCOLLOC_CACHE", "XCOLLOC_MIRROR"
GMT_SERVER = "http://oceania.generic-mapping-tools.org"
_RETRIES = 2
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
    """What `read` makes of the file. A download that it refuses is not kept."""
    import pooch

    path = cached_path(address)
    if path.exists():
        if sha256 is not None and pooch.file_hash(str(path)) != sha256:
            raise CollocError(
                f"{path} is not the published file: its checksum differs. Delete it to have it "
                "fetched again, or give it by its path if it is meant."
            )
        return read(path)
    with _leaving_nothing_on_failure(path):
        _download(address, path, sha256, progress)
        try:
            return read(path)
        except CollocError as error:
            raise _failure(address, path, f"what came cannot be read: {error}") from error


def _source(address: str) -> str:
    mirror = os.environ.get(MIRROR_VARIABLE)
    return f"{mirror.rstrip('/')}/{address.partition('://')[2]}" if mirror else address


def _download(address: str, path: Path, sha256: str | None, progress: Progress) -> None:
    import pooch

    store = pooch.Pooch(
        path.parent, "", {path.name: sha256}, {path.name: _source(address)}, _RETRIES
    )
    # pooch takes a bar that is switched off for none.
    with progress_bar(1, path.name, progress) as bar, _silenced(pooch.get_logger()):
        bar.unit, bar.unit_scale = "B", True
        downloader = pooch.HTTPDownloader(
            progressbar=False if bar.disable else bar, timeout=_TIMEOUT
        )
        try:
            store.fetch(path.name, downloader=downloader)
        except OSError as error:
            raise _failure(address, path, type(error).__name__ + _status(error)) from error
        except ValueError as error:
            raise _failure(address, path, "what came has another checksum") from error


@contextlib.contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    """pooch would print a line for each tile and each try, whatever `progress` is."""
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _status(error: OSError) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f" {response.status_code}"
    return f": {error.strerror}" if isinstance(error.strerror, str) else ""


def _failure(address: str, path: Path, cause: str) -> CollocError:
    return CollocError(
        f"{_source(address)} could not be fetched ({cause}). Try again, or fetch {address} by "
        f"other means and save it as {path}. {MIRROR_VARIABLE} names a mirror, and "
        f"{CACHE_VARIABLE} another folder."
    )


@contextlib.contextmanager
def _leaving_nothing_on_failure(path: Path) -> Iterator[None]:
    new_folders = [folder for folder in path.parents if not folder.exists()]
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
            for folder in new_folders:
                folder.rmdir()
        raise

"""Digests of contents, from which dask keys and the names of checkpoints are made.

They must be the same in every process, or a run could not be resumed. dask's own tokens of
dataclasses rest on pickles, which are slow, and differ between processes for a class that is
defined in a script. So arrays, containers, dataclasses and the package's functions are walked here,
and dask is asked about everything else.
"""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from xcolloc.version import VERSION

_STAGE = re.compile(r"(xcolloc-.+-[0-9a-f]{32})-[0-9a-f]{24}")
_PLAIN = (str, int, float, type(None), range, np.generic)


def fingerprint(*things: Any) -> str:
    digest = hashlib.sha256()
    _add(digest.update, things)
    return digest.hexdigest()[:32]


def portable(key: Any) -> Any:
    """Strip from a task's key what depends on the names of its inputs, such as a file's date.

    The name of a stage ends in two digests: of the work, and of those names.
    """
    name, *index = key if isinstance(key, tuple) else (key,)
    match = _STAGE.fullmatch(str(name))
    return match[1] if match else "input", *index


def is_stage(key: Any) -> bool:
    return bool(portable(key)[0] != "input")


def _add(feed: Callable[[Any], None], thing: Any) -> None:
    if isinstance(thing, _PLAIN):
        feed(f"{thing!r},".encode())
    elif isinstance(thing, list | tuple):
        feed(b"%d(" % len(thing))
        for item in thing:
            _add(feed, item)
    elif isinstance(thing, np.ndarray):
        plain = np.array(thing.tolist(), dtype=str) if thing.dtype.kind in "OT" else thing
        feed(f"{plain.shape}{plain.dtype.str}".encode())
        feed(plain.tobytes() if plain.size < 1024 else plain.ravel().view(np.uint8).data)
    else:
        feed(type(thing).__name__.encode())
        _add(feed, _contents(thing))


def _contents(thing: Any) -> Any:
    if isinstance(thing, TaskRef):
        return portable(thing.key)
    if isinstance(thing, dict):
        return sorted(thing.items(), key=lambda item: str(item[0]))
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, type | types.FunctionType):
        is_ours = thing.__module__.startswith("xcolloc.") and "<" not in thing.__qualname__
        return (thing.__module__, thing.__qualname__) if is_ours else tokenize(thing)
    if hasattr(thing, "__dask_tokenize__"):
        return thing.__dask_tokenize__()
    if hasattr(thing, "__dask_keys__"):
        return thing.name
    if dataclasses.is_dataclass(thing):
        return [getattr(thing, item.name) for item in dataclasses.fields(thing)]
    return tokenize(thing)


@functools.cache
def build_name() -> str:
    """Return the version and a digest of the source, which tells checkouts of a version apart."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    sources = {file.relative_to(package).as_posix(): file for file in package.rglob("*.py")}
    for name in sorted(sources):
        digest.update(name.encode() + b"\0" + sources[name].read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:12]}"

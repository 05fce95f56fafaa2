"""Whether a lazy Dataset still reads a file."""

import io
import os
import pickle
from contextlib import suppress
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

import numpy as np
import xarray as xr


def reads_file(ds: xr.Dataset, file: Path) -> bool:
    """Tell whether a lazy Dataset reads the file, by the handles and paths in its tasks."""
    finder = _PathFinder()
    for task in dict(ds.__dask_graph__() or {}).values():
        # A user's own task need not be fit to pickle.
        with suppress(pickle.PicklingError, TypeError, AttributeError):
            finder.dump(task)
    return any(os.path.exists(path) and file.samefile(path) for path in finder.paths)


class _PathFinder(pickle.Pickler):
    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[str | PurePath] = set()

    def persistent_id(self, thing: Any) -> int | None:
        """Note a path. A number ends the search below this thing."""
        if isinstance(thing, PurePath):
            self.paths.add(thing)
        elif isinstance(thing, xr.backends.CachingFileManager):
            self.paths.update(name for name in thing._args[:1] if isinstance(name, str | PurePath))
        return 0 if isinstance(thing, np.ndarray | FunctionType | type) else None

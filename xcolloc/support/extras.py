"""Packages that only some users need, and that come with an extra."""

import importlib
from typing import Any

from xcolloc.errors import CollocError


def optional(module: str, extra: str, needed_for: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CollocError(
            f"{needed_for} needs the package {module.partition('.')[0]}. Install xcolloc with the "
            f'extra [{extra}], as in pip install ".[{extra}]".'
        ) from error

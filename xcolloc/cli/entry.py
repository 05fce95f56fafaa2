"""A command from its words to its exit code, with each error and warning as one line."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xcolloc.cli.arguments import command_parser
from xcolloc.errors import CollocError, noting_warnings
from xcolloc.support.printing import say

_AS_OPTION = (
    'columns=["lon", "lat", "gravity_anomaly"]',
    "--columns lon,lat,gravity_anomaly, or for this file alone --columns FILE=lon,lat,...; or pass "
    "--gravsoft",
)


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser = command_parser(is_dry_run=any(word.startswith("--dr") for word in words))
    # argparse would take a value such as -30/-10/5/20 or -1e32 for a flag.
    options = parser.parse_args([f" {w}" if re.match(r"-\.?\d", w) else w for w in words])
    options.words = words
    for value in getattr(options, "noise", None) or ():
        try:
            float(value.rpartition("=")[2])
        except ValueError:
            parser.error(f"--noise is {value!r}; give a number, or FILE=number")
    from xcolloc.cli import commands

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
        try:
            with noting_warnings() as options.warnings:
                getattr(commands, options.command)(options)
        except (CollocError, OSError, MemoryError) as error:
            _one_line("error", str(error).replace(*_AS_OPTION))
            return 1
        except KeyboardInterrupt:
            _one_line("error", "interrupted")
            return 130
    return 0


def _one_line(kind: str, message: Any) -> None:
    say(f"xcolloc: {kind}: {' '.join(str(message).split())}", sys.stderr)

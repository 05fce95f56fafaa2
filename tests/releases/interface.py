"""The public interface as plain data. To pin a release, run this at its commit:

python -m tests.releases.interface > tests/releases/<commit>/interface.json
"""

import argparse
import dataclasses
import inspect
import json
from unittest import mock

import xarray as xr

import xcolloc as xc
from xcolloc.cli import main


def arguments(function):
    """Name, kind and default of each; a required argument has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(prefix, owner):
    """A method maps to its arguments, and a property or a field to None."""
    kind = owner if isinstance(owner, type) else type(owner)
    fields = (
        [item.name for item in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    found = {}
    for name in sorted({*dir(kind), *fields} - set(dir(ValueError))):
        if not name.startswith("_"):
            is_method = inspect.isroutine(getattr(kind, name, None))
            has_code = is_method and not hasattr(getattr(kind, name), "attrname")
            found[f"{prefix}.{name}"] = arguments(getattr(owner, name)) if has_code else None
    return found


def python_names():
    found = members("ds.colloc", xr.Dataset().colloc)
    for name in xc.__all__:
        thing = getattr(xc, name)
        is_exception = isinstance(thing, type) and issubclass(thing, Exception)
        found[f"xc.{name}"] = None if is_exception else arguments(thing)
        if isinstance(thing, type):
            found |= members(f"xc.{name}", thing)
    return found


def command_line():
    """Each flag of each command, from the parser that `main` really uses."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=InterruptedError
    ) as parse:
        try:
            main([])
        except InterruptedError:
            top = parse.call_args.args[0]
    commands = next(action for action in top._actions if action.dest == "command").choices
    return {
        f"{parser.prog} {flag}": {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": action.default,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for parser in (top, *commands.values())
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    parts = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in (("python", python_names()), ("command line", command_line()))
    ]
    print("{" + ",\n".join(parts) + "}")

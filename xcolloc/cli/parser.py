"""An argument parser whose errors are one line, and in which no flag undoes an earlier one."""

import argparse
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        # This is the action of each flag that names no other.
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xcolloc: error: {message} (see {self.prog} --help)\n")


def add_for_each_file(group: Any, flag: str, value: str, about: str) -> None:
    """Add a flag that holds for all inputs, or after FILE= for some. cli/reading.py sorts them."""
    action = group.add_argument(flag, action="append", metavar=f"[FILE=]{value}", help=about)
    group.set_defaults(for_each_file=(*(group.get_default("for_each_file") or ()), action.dest))


class _StoreOnce(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        first = vars(namespace).setdefault("first_values", {}).setdefault(self.dest, value)
        if first != value:
            shown = [" ".join(v) if isinstance(v, list) else v for v in (first, value)]
            parser.error(f"{flag} is given twice, as {shown[0]} and as {shown[1]}. Give it once")
        setattr(namespace, self.dest, value)

"""Options such as --columns, which may be given once for all files or as FILE=VALUE for some."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from xcolloc.errors import warn
from xcolloc.support.files import expand
from xcolloc.support.printing import say


@dataclass(frozen=True)
class PerFile:
    general: str | None
    named: dict[Path, str]

    @classmethod
    def of(
        cls, flag: str, values: list[str] | None, inputs: list[Path], others: Sequence[Path] = ()
    ) -> "PerFile":
        """As many plain values as inputs go with those in order; of any other number, the last.

        `others` are files that a value may name too, such as the target's.
        """
        known, named = [file.resolve() for file in inputs], {}
        plain = [value for value in values or () if "=" not in value]
        is_in_order = len(plain) == len(known) > 1
        if len(set(plain)) > 1 and is_in_order:
            warn(
                f"{flag} is given once for each file, so its values go with the files in their "
                f"order, and the last does not hold for all. To leave no doubt, write {flag} "
                "file=value for each."
            )
        elif len(set(plain)) > 1:
            say(f"{flag} is given {len(plain)} times, and the last value, {plain[-1]}, holds")
        if is_in_order:
            named, plain = dict(zip(known, plain, strict=True)), []
        read = {*known, *(file.resolve() for file in others)}
        for pattern, _, value in (each.rpartition("=") for each in values or () if "=" in each):
            files = [file for file in known if file.name == pattern] or expand(pattern)
            named |= {file.resolve(): value for file in files}
            if not read & {file.resolve() for file in files}:
                warn(f"{flag} {pattern}=... is not used, since it names no input. Correct it.")
        return cls(plain[-1] if plain else None, named)

    def own(self, file: Path) -> str | None:
        return self.named.get(file.resolve())

    def names(self, file: Path) -> list[str] | None:
        return split_names(self.own(file) or self.general)


def split_names(value: str | None) -> list[str] | None:
    return None if value is None else [name.strip() for name in value.split(",")]

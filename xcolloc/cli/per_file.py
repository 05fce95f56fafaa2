"""Options such as --columns, which may be given once for all files or as FILE=VALUE for some."""

from dataclasses import dataclass
from pathlib import Path

from xcolloc.errors import CollocError
from xcolloc.support.files import expand


@dataclass(frozen=True)
class PerFile:
    general: str | None
    named: dict[Path, str]

    @classmethod
    def of(cls, flag: str, values: list[str] | None, inputs: list[Path]) -> "PerFile":
        """As many plain values as there are inputs go with those in their order."""
        known, named = [file.resolve() for file in inputs], {}
        plain = [value for value in values or () if "=" not in value]
        if len(plain) == len(known) > 1:
            named, plain = dict(zip(known, plain, strict=True)), []
        for pattern, _, value in (each.rpartition("=") for each in values or () if "=" in each):
            files = [file for file in known if file.name == pattern] or expand(pattern)
            named |= {file.resolve(): value for file in files}
        if len(set(plain)) > 1 and len(known) > 1:
            raise CollocError(
                f"{flag} is given {len(plain)} times. Say for which file: {flag} FILE=..."
            )
        return cls(plain[-1] if plain else None, named)

    def own(self, file: Path) -> str | None:
        return self.named.get(file.resolve())

    def names(self, file: Path) -> list[str] | None:
        return split_names(self.own(file) or self.general)


def split_names(value: str | None) -> list[str] | None:
    return None if value is None else [name.strip() for name in value.split(",")]

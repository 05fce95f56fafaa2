"""What `estimate` has chosen, in words and as the Python that does the same."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import xarray as xr

from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.noise import Noise
from xcolloc.pipeline.parameters import Parameter
from xcolloc.tracks.arcs import split_arcs

NOISE = "chosen_noise"


@dataclass
class Choices:
    """`ds` is the Dataset so far. It changes only through public methods, which `code` lists."""

    ds: xr.Dataset
    parameters: list[Parameter] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    code: list[str] = field(default_factory=list)
    noise: dict[str, Noise] = field(default_factory=dict)

    def say(self, topic: str, text: str) -> None:
        self.lines.append(f"{topic}: {text}")

    @property
    def attrs(self) -> dict[str, str]:
        noise = json.dumps({name: asdict(each) for name, each in self.noise.items()})
        return {"choices": "\n".join(self.lines), "same_as": "\n".join(self.code), NOISE: noise}

    def split_arcs(self, **options: Any) -> None:
        self.ds = split_arcs(self.ds, **options)
        self.code.append(f"ds = ds.colloc.split_arcs({keywords(options)})")

    def declare_noise(self, name: str, noise: Noise) -> None:
        self.ds, self.noise[name] = declare(self.ds, name, noise=noise), noise
        self.code.append(f"ds = ds.colloc.declare({name!r}, noise=xc.{noise!r})")


def keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())

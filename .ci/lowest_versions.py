"""Print the requirements that users install, each pinned to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [
    project["optional-dependencies"][name] for name in ("plot", "gis", "excel", "distributed")
]
for requirements in project["dependencies"], *extras:
    print(*(requirement.replace(">=", "==") for requirement in requirements), sep="\n")

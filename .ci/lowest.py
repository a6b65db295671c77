"""Print pip constraints that pin each dependency in pyproject.toml to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
pins = set()
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        name, *_ = re.split(r"[^\w.-]", requirement)
        if bound := re.search(r">=([\w.]+)", requirement.partition(";")[0]):
            pins.add(f"{name}=={bound[1]}")
        elif name != project["name"]:
            sys.exit(f"pyproject.toml: {requirement} has no lower bound")
print(*sorted(pins), sep="\n")

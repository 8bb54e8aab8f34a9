"""Prints pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path


def lowest_versions() -> dict[str, str]:
    """Of all that users install. The tools for development may be of any version."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    versions = {}
    for requirement in (item for group in (project["dependencies"], *extras) for item in group):
        if not requirement.startswith(f"{project['name']}["):
            if not (match := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
                raise ValueError(f"{requirement} must name its lowest version, by >=")
            versions[match[1]] = match[2]
    return versions


if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in lowest_versions().items()), sep="\n")

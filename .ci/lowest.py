"""Prints the lowest versions that the package allows, as pins for pip: `lowest.py run` or `lowest.py build`."""

import configparser
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
DEVELOPERS_EXTRAS = ("test", "lint", "bench")


def run_requirements() -> list[str]:
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    extras = [text for name, text in config.items("options.extras_require") if name not in DEVELOPERS_EXTRAS]
    return [
        line
        for text in (config["options"]["install_requires"], *extras)
        for line in text.splitlines()
        if line
    ]


def build_requirements() -> list[str]:
    return list(tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"])


def pinned(requirement: str) -> str:
    if not (match := re.match(r"([\w.-]+).*?>= *([\w.]+)", requirement)):
        sys.exit(f"the requirement {requirement} has no lower bound")
    return f"{match[1]}=={match[2]}"


if __name__ == "__main__":
    print(*map(pinned, {"run": run_requirements, "build": build_requirements}[sys.argv[1]]()), sep="\n")

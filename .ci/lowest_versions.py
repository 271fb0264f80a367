"""Print the lowest version of each dependency that pyproject.toml allows, as pins for pip."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
# Not pandapower: its lowest version needs a later pandas than ours.
for requirement in (*project["dependencies"], *extras["test"], *extras["dask"]):
    if ">=" not in requirement:
        sys.exit(f"{requirement} needs a lowest version in pyproject.toml")
    sys.stdout.write(requirement.replace(">=", "==") + "\n")

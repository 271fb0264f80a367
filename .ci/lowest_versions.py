"""Print the lowest version of each dependency that pyproject.toml allows, as pins for pip."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
tried = (line for extra in ("test", "dask", "pandapower") for line in extras[extra])
for requirement in (*project["dependencies"], *tried):
    if ">=" not in requirement:
        sys.exit(f"{requirement} needs a lowest version in pyproject.toml")
    sys.stdout.write(requirement.replace(">=", "==") + "\n")

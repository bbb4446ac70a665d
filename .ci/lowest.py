"""Print each dependency pinned to the lowest version that pyproject.toml allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["zarr"], *extras["dask"]]:
    print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))

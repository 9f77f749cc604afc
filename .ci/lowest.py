"""Print the lowest allowed version of each dependency, those of the named extras included."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (each for name in sys.argv[1:] for each in project["optional-dependencies"][name])
for requirement in [*project["dependencies"], *extras]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound. Declare the oldest version that you tried.")
    print(requirement.replace(">=", "==", 1))

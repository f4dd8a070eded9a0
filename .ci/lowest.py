"""Print a pip constraint that pins each requirement in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["s3"], *extras["catchments"]):
    if not (bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound")
    print(*bound.groups(), sep="==")

"""Print each requirement that users install, pinned to its lower bound in pyproject.toml."""

import itertools
import re
import tomllib
from pathlib import Path

TOOLS = ("dev", "docs", "notebooks", "benchmarks")

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
of_users = [extras[name] for name in extras if name not in TOOLS]
for requirement in itertools.chain(project["dependencies"], *of_users):
    if not (bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound")
    print(*bound.groups(), sep="==")

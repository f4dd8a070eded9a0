import importlib
import pkgutil
import tomllib
from pathlib import Path

import radcop_dask as rc

ROOT = Path(__file__).parents[1]


def test_the_import_rule_for_kernels_covers_every_module_with_one():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    [covered] = [
        each["source_modules"] for each in contracts["contracts"] if "source_modules" in each
    ]
    with_kernels = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "radcop_dask").rglob("*.py")
        if "from radcop_dask.numerics.compiled import" in path.read_text("utf-8")
    ]
    assert len(with_kernels) > 10
    assert [name for name in with_kernels if not name.startswith(tuple(covered))] == []


def test_no_module_hides_a_public_function():
    """Importing a module makes it an attribute of its package, in place of one of its name."""
    modules = {module.name for module in pkgutil.iter_modules(rc.__path__)}
    assert modules & set(rc.__all__) == {"plot"}
    importlib.import_module("radcop_dask.methods.hirain.options")
    assert callable(rc.hirain)

"""The page of common messages quotes what the code says, and names flags that exist."""

import ast
import re
from pathlib import Path

from radcop_dask.cli.main import radcop

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/messages.md").read_text("utf-8")


def texts_in(path):
    """Join a module's string literals, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    literals = (node for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
    return "\n".join(node.value for node in literals if isinstance(node.value, str))


def test_each_quotation_is_in_the_source():
    modules = [texts_in(path) for path in (ROOT / "radcop_dask").rglob("*.py")]
    quotations = re.findall(r"(?m)^> (.*)", PAGE)
    assert len(quotations) > 30
    assert [
        quotation
        for quotation in quotations
        if not any(all(part.strip() in texts for part in quotation.split("…")) for texts in modules)
    ] == []


def test_each_flag_exists():
    flags = {
        name
        for command in radcop.commands.values()
        for flag in command.params
        for name in (*flag.opts, *flag.secondary_opts)
    }
    assert set(re.findall(r"--[a-z][a-z-]*", PAGE)) - flags == set()

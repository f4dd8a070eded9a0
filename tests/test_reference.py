"""The reference names all that is public, and its tables are those that the code gives."""

import re
from pathlib import Path

import radcop_dask as rc
from docs import tables
from radcop_dask.cli.main import radcop

REFERENCE = Path(__file__).parents[1] / "docs/reference"


def test_every_public_name_is_listed_once():
    listed = re.findall(r"^   ([\w.]+)$", (REFERENCE / "api.md").read_text("utf-8"), re.M)
    public = [*set(rc.__all__) - {"plot"}, *(f"plot.{name}" for name in rc.plot.__all__)]
    assert sorted(listed) == sorted(public)


def test_every_command_is_listed_in_its_order():
    listed = re.findall(r"^\| `radcop (\S+)", (REFERENCE / "commands.md").read_text("utf-8"), re.M)
    assert listed == list(radcop.commands)


def test_the_tables_are_current_and_explain_every_row():
    text = "".join(page.read_text("utf-8") for page in tables.PAGES)
    current = tables.all_tables()
    assert tables.updated(text, current) == text, "run python -m docs.tables"
    written = {name: table for _, name, table in tables.TABLE.findall(text)}
    assert written.keys() == current.keys()
    assert [name for name, table in written.items() if "|  |\n" in table] == []


def test_a_table_follows_the_code_and_keeps_the_meanings_of_the_page():
    head = "<!-- docs/tables.py: t -->\n\n| Name | Type | Meaning |\n|---|---|---|\n"
    page = head + "| a | int8 | By hand |\n| gone | int8 | Old |\n\nText\n"
    table = tables.Table(("Name", "Type", "Meaning"), [("a", "int16", "x"), ("b", "int8", "new")])
    expected = head + "| a | int16 | By hand |\n| b | int8 | new |\n\nText\n"
    assert tables.updated(page, {"t": table}) == expected

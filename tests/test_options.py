import inspect

import click
import numpy as np
import pytest

import radcop_dask as rc
from radcop_dask import options
from radcop_dask.cli.flags import flag_of
from radcop_dask.cli.main import radcop
from radcop_dask.options import Option, count, switch, with_keywords

SIDES = count("tile_sides", 4, "How many.", 3, 6)


def test_one_declaration_serves_the_keyword_and_the_flag():
    @with_keywords([SIDES])
    def draw(**given):
        return given

    command = click.Command("draw", params=[flag_of(SIDES)])
    assert draw() == command.make_context("draw", []).params == {"tile_sides": 4}
    assert draw(tile_sides=5) == command.make_context("draw", ["--tile-sides", "5"]).params
    assert str(inspect.signature(draw)) == "(*, tile_sides=4)"
    with pytest.raises(TypeError, match=r"draw.. has no keyword 'tile_side'.*mean 'tile_sides'"):
        draw(tile_side=5)


@pytest.mark.parametrize(
    ("option", "good", "bad"),
    [
        (SIDES, [3, np.int64(6)], [2, 7, 4.0, True, "4", None]),
        (switch("on", True, ""), [False, np.True_], [0, "no", None]),
        (options.IDW_POWER, [0, 2.5, np.float32(20)], [-1, np.nan, "2", None]),
        (options.CRITERION, ["bic"], ["BIC", 1, ["aic"], None]),
        (options.DRAWS, [None, 1], [0]),
        (Option("needed", None, "", type=int, limits=(1, 2), required=True), [1], [None]),
    ],
)
def test_an_option_takes_its_type_within_its_limits(option, good, bad):
    for value in good:
        option.check(value)
    for value in bad:
        with pytest.raises(rc.RadcopError, match=f"{option.flag}. must be"):
            option.check(value)


def test_a_list_of_numbers_is_checked_and_sorted():
    assert options.QUANTILES.sorted_numbers(np.array([0.9, 0.1, 0.9])) == (0.1, 0.9)
    assert options.QUANTILES.sorted_numbers(0.5) == (0.5,)
    with pytest.raises(rc.RadcopError, match=r"from 0\.0001 to 0\.9999, not None"):
        options.QUANTILES.sorted_numbers([0.5, None])


@pytest.mark.parametrize("name", ["run", "ingest"])
def test_python_has_every_flag_of_a_whole_job(name):
    flags = {flag.name for flag in radcop.commands[name].params}
    elsewhere = {"output", "config", "dry_run", *(option.name for option in options.CLUSTER)}
    assert flags - elsewhere == set(inspect.signature(getattr(rc, name)).parameters) - {
        "output",
        "store",
    }

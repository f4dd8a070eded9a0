import ast
import pickle
import re
from pathlib import Path

import pytest

import radcop_dask as rc
from radcop_dask.errors import CRSError, Hint, RadcopError, UnreadableInputError
from radcop_dask.options import CRS, GAUGE_CRS, QC


def test_a_message_names_keyword_and_flag_and_carries_the_option():
    error = RadcopError(
        "set ", CRS, ", or the gauges'", GAUGE_CRS.in_brackets, ", not ", QC.as_flag
    )
    assert str(error) == "set crs (--crs), or the gauges' (--gauge-crs), not --qc"
    assert error.options == ("crs", "gauge_crs", "qc")
    assert str(QC.negated.as_flag) == "--no-qc"


def test_text_that_looks_like_a_hint_is_no_option():
    error = RadcopError("the file rain (--crs).nc is empty; set ", CRS)
    reworded = error.with_hints(lambda hint: Hint("train_crs").as_flag)
    assert str(reworded) == "the file rain (--crs).nc is empty; set --train-crs"
    assert reworded.options == ("train_crs",)


@pytest.mark.parametrize(
    "error",
    [
        RadcopError("wrapped: ", RadcopError("set ", CRS)),
        UnreadableInputError("set ", CRS, location="a.nc"),
        CRSError("a.nc has none", "set ", CRS),
    ],
)
def test_an_error_comes_whole_from_a_worker(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
    assert copy.options == ("crs",)


def test_no_part_of_an_error_keeps_a_secret():
    error = RadcopError("cannot reach s3://key:secret@rain/a.nc; set ", CRS)
    assert "secret" not in f"{error} {error.parts} {error.with_hints(str)}"


def test_a_refused_value_names_its_option(archive):
    with pytest.raises(rc.RadcopError, match=r"min_pairs \(--min-pairs\) must be") as caught:
        rc.fit(archive.radar, archive.gauges, min_pairs=1)
    assert caught.value.options == ("min_pairs",)


def test_no_error_spells_a_flag_as_text():
    spelled = [
        (path.name, text.value)
        for path in Path(rc.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call) and re.fullmatch(r"\w+Error", ast.unparse(call.func))
        for text in ast.walk(call)
        if isinstance(text, ast.Constant) and re.search(r"--[a-z]|\(--", str(text.value))
    ]
    assert spelled == []

"""The examples in the docstrings of the public functions, run as a user would paste them."""

import doctest
import inspect
import re

import pytest
from dask.base import tokenize
from matplotlib import pyplot

import radcop_dask as rc

# Many examples begin with the same calls of these.
SHARED = ("synthetic_archive", "fit", "validate", "diagnose", "fit_downscaling")


def public_functions():
    names = {name: getattr(rc, name) for name in rc.__all__}
    names |= {f"plot.{name}": getattr(rc.plot, name) for name in rc.plot.__all__}
    for name, value in names.items():
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value) and not issubclass(value, Exception):
            for method, function in inspect.getmembers(value, callable):
                if method in vars(value) and not method.startswith("_"):
                    yield f"{name}.{method}", function


FUNCTIONS = dict(public_functions())


def remembering(function):
    """Compute once for the same inputs and options."""
    results = {}

    def call(*inputs, **options):
        key = tokenize(inputs, options)
        if key not in results:
            results[key] = function(*inputs, **options)
        return results[key]

    return call


@pytest.fixture(scope="module")
def remembered():
    return {name: remembering(getattr(rc, name)) for name in SHARED}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_gives_what_it_shows(name, remembered, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for shared, function in remembered.items():
        monkeypatch.setattr(rc, shared, function)
    if name == "run":  # The example of `report` draws the same page, which takes seconds.
        monkeypatch.setattr("radcop_dask.reporting.page.render", lambda evidence: b"report")
    _, _, text = inspect.getdoc(FUNCTIONS[name]).partition("\nExamples\n--------\n")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(f".{name.split('.')[-1]}(" in line.source for line in example.examples)
    failures = []
    pyplot.switch_backend("agg")
    doctest.DocTestRunner(verbose=False).run(example, out=failures.append)
    pyplot.close("all")
    assert not failures, "".join(failures)


def test_every_parameter_is_explained():
    unexplained = {}
    for name, function in FUNCTIONS.items():
        entries = re.findall(r"(?m)^([\w*, ]+)(?: : .*)?\n    \S", inspect.getdoc(function))
        explained = {each.strip(" *") for entry in entries for each in entry.split(",")}
        own = inspect.signature(inspect.unwrap(function)).parameters.keys() - {"self", "cls"}
        if missing := own - explained:
            unexplained[name] = missing
    assert not unexplained

"""`storage_options`, on services that the environment's endpoint and credentials do not reach.

Each has a bucket named "rain", as the environment's own service has.
"""

import inspect
import pickle
import re
import traceback
from contextlib import ExitStack

import numpy as np
import pytest
import s3fs
import xarray as xr
from distributed import Client

import radcop_dask as rc
from radcop_dask.cli.main import radcop as commands
from radcop_dask.io.remote import options_of, using
from tests.cluster.object_store import Account, serving
from tests.io.radar import writers

RADAR = rc.open_radar(writers.archive(3)).compute()
SECRETS = "dummy-private-key", "dummy-private-secret"


@pytest.fixture(scope="module")
def accounts(s3):
    with ExitStack() as stack:
        public = stack.enter_context(serving(Account("public")))
        private = stack.enter_context(serving(Account("private", SECRETS[0])))
        options = (
            {"endpoint_url": public.endpoint, "anon": True},
            {"endpoint_url": private.endpoint, "key": SECRETS[0], "secret": SECRETS[1]},
        )
        for name in ("public-rain", "private-rain"):
            s3.files.mkdir(name)
        yield options


def flags(url, options):
    return " ".join(f"--storage-options {url},{key}={value}" for key, value in options.items())


@pytest.mark.parametrize("name", ["same.nc", "same.zarr"])
def test_lazy_results_of_one_url_keep_their_own_endpoints(accounts, cluster, name):
    save = rc.export if name.endswith(".nc") else rc.write
    url, lazy = f"s3://rain/{name}", []
    for factor, options in enumerate(accounts, start=1):
        save(rc.open_radar(RADAR.copy(data=factor * RADAR.values)), url, storage_options=options)
        lazy.append(rc.open_radar(url, storage_options=options))
    both = xr.concat(pickle.loads(pickle.dumps(lazy)), "account")
    np.testing.assert_array_equal(both, [RADAR, 2 * RADAR])
    with Client(cluster.address):
        np.testing.assert_array_equal(both, [RADAR, 2 * RADAR])
    with pytest.raises(rc.RadcopError, match="no file matches"):
        rc.open_radar(url)


def test_an_input_keeps_its_options_in_a_call_that_has_others(accounts, cluster, monkeypatch):
    public, private = accounts
    # So few files are enough for the workers to read the headers, and for one listing of all.
    monkeypatch.setattr("radcop_dask.engine.batches._FEW_FILES", 1)
    monkeypatch.setattr("radcop_dask.io.store.fingerprint._WORTH_LISTING", 2)
    for step in range(3):
        rc.export(RADAR[step : step + 1], f"s3://rain/many/{step}.tif", storage_options=public)
    with Client(cluster.address):
        lazy = rc.open_radar("s3://rain/many/", storage_options=public)
        for _ in range(2):
            rc.write(lazy, "s3://rain/copy.zarr", overwrite=True, storage_options=private)
    np.testing.assert_array_equal(
        rc.open_radar("s3://rain/copy.zarr", storage_options=private), RADAR
    )


def test_a_job_on_three_accounts_gives_the_clean_result_and_leaks_no_secret(
    accounts, radcop, cluster, s3, archive, clean, tmp_path
):
    public, private = accounts
    s3.files.copy("rain/radar.zarr", "public-rain/open.zarr", recursive=True)
    (config := tmp_path / "job.toml").write_text(
        f'[storage_options."s3://rain/open.zarr"]\nanon = true\n'
        f'endpoint_url = "{public["endpoint_url"]}"\n'
        '[storage_options."s3://rain/ours"]\n'
        + "".join(f'{key} = "{value}"\n' for key, value in private.items())
    )
    given = f"{flags('s3://rain/open.zarr', public)} {flags('s3://rain/ours/', private)}"
    inputs, ours = "s3://rain/open.zarr --gauges s3://rain/gauges.csv", "s3://rain/ours"
    correct, printed = f"correct {inputs} --model {ours}/model.zarr -o {ours}/a.zarr {given}", ""
    for line in (
        f"fit {inputs} --neighbours 4 -o {ours}/model.zarr --config {config}",
        f"{correct} --end 2006-06-01",
        f"{correct} --end 2006-06-02 --append",
    ):
        status, *streams = radcop(line)
        assert status == 0, streams
        printed += "".join(streams)
    model = rc.Model.open(f"{ours}/model.zarr", storage_options=private)
    with Client(cluster.address):
        xr.testing.assert_equal(model.dataset, clean["fit"])
    found = rc.open_radar(f"{ours}/a.zarr", storage_options=private)
    np.testing.assert_array_equal(found, clean["correct"]["precipitation"][: len(found)])
    assert found["time"][-1].dt.day == 2

    files = s3.files.cat(s3.files.find("private-rain/ours")).values()
    everything = printed + cluster.log.read_text() + b"".join(files).decode("latin-1")
    assert [secret for secret in SECRETS if secret in everything] == []
    assert not s3.files.exists("rain/ours")


def test_a_secret_that_a_library_quotes_is_hidden(s3, monkeypatch):
    def refuse(self, **options):
        raise ValueError(f"cannot use {options}")

    monkeypatch.setattr(s3fs.S3FileSystem, "__init__", refuse)
    options = {"secret": SECRETS[1], "client_kwargs": {"aws_session_token": SECRETS[0]}}
    with pytest.raises(rc.RadcopError, match=r"cannot use .*\*\*\*.*--storage-options") as raised:
        rc.open_gauges("s3://rain/gauges.csv", storage_options=options)
    shown = "".join(traceback.format_exception(raised.value)) + repr(raised.value.parts)
    assert [secret for secret in SECRETS if secret in shown] == []


def test_the_longest_whole_prefix_gives_the_options():
    table = {"rest": 0, "s3://rain": {"a": 1}, "s3://rain/x/": {"b": 2}, "gs://": {"c": 3}}
    expected = {
        "s3://rain": {"a": 1},
        "s3://rain/xy": {"a": 1},
        "s3://rain/x/y": {"b": 2},
        "s3://rain-2/x": {"rest": 0},
        "gs://any/thing": {"c": 3},
        "/a/local/path": {},
    }
    with using(table):
        assert {url: options_of(url) for url in expected} == expected
    assert options_of("s3://rain") == {}


@pytest.mark.parametrize("bad", ["anon", {"s3://rain": True}, {1: 2}])
def test_options_that_are_no_table_are_refused(bad):
    with pytest.raises(rc.RadcopError, match=r"--storage-options. must"):
        rc.open_radar(RADAR, storage_options=bad)


def test_the_flag_reads_values_by_their_type():
    texts = (
        "anon=True",
        "secret=0123",
        "key=123",
        "s3://a/b,retries=3",
        'more={"x": "y,z=1"}',
        "p=a=b",
    )
    arguments = ["a.nc", "-o", "b.zarr", *(f"--storage-options={text}" for text in texts)]
    assert commands.commands["ingest"].make_context("ingest", arguments).params[
        "storage_options"
    ] == {
        "anon": True,
        "secret": "0123",
        "key": "123",
        "s3://a/b": {"retries": 3},
        "more": {"x": "y,z=1"},
        "p": "a=b",
    }


def test_every_public_function_that_takes_a_url_takes_options():
    public = [getattr(rc, name) for name in rc.__all__]
    methods = [
        getattr(kind, n)
        for kind in public
        if inspect.isclass(kind)
        for n in vars(kind)
        if n[0] != "_"
    ]
    signatures = {
        f.__qualname__: inspect.signature(f) for f in public + methods if hasattr(f, "__code__")
    }
    with_urls = {
        name: signature.parameters
        for name, signature in signatures.items()
        if re.search("PathLike|Location|Source", str(signature).partition("->")[0])
    }
    assert {"run", "Model.open", "hirain"} <= with_urls.keys()
    assert [name for name, keywords in with_urls.items() if "storage_options" not in keywords] == []

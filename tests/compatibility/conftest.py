import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="package")
def kept(tmp_path_factory):
    """What format version 1 wrote, with its inputs."""
    folder = tmp_path_factory.mktemp("format-1")
    for name in ("format-1.zip", "format-1-results.zip"):
        shutil.unpack_archive(Path(__file__).with_name(name), folder)
    return folder

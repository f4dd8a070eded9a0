import pytest

import radcop_dask as rc


@pytest.fixture(scope="package")
def validation(archive):
    return rc.validate(archive.radar, archive.gauges, folds=2, bootstrap=100)

import os
import subprocess
import sys

import numba
import numpy as np

from radcop_dask.numerics import wet
from radcop_dask.numerics.compiled import borrowing_helper, exp, exp32, kernel, log, log32

CACHE_HITS = """
import numpy as np
from radcop_dask.numerics import wet
wet.wet_series(np.ones((1, 2)), 0.1)
print(sum(wet._collect.stats.cache_hits.values()))
"""


def test_a_second_process_loads_kernels_from_the_cache(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", CACHE_HITS]
    hits = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert hits == ["0\n", "1\n"]


def test_a_kernel_with_nowhere_to_be_cached_still_runs():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert kernel(namespace["double"])(4) == 8


def test_an_input_s_layout_type_and_flags_compile_no_further_kernel():
    series = np.ones((4, 6), np.float32)
    for form in (series, series.T, series.astype(float), np.broadcast_to(series[0], (1, 6))):
        assert wet.wet_series(form, 0.1).counts.sum() == form.size
    assert len(wet._collect.signatures) == 1
    assert series.flags.writeable


def test_a_borrowing_helper_writes_through_views_of_its_arrays():
    @borrowing_helper
    def double_row(matrix, row):
        entries = matrix[row]
        for column in range(len(entries)):
            entries[column] *= 2

    matrix = np.ones((2, 2))
    numba.njit(lambda matrix: double_row(matrix, 1))(matrix)
    assert matrix.tolist() == [[1, 1], [2, 2]]


@numba.njit
def both(x):
    return np.array([exp(value) for value in x]), np.array([log(abs(value)) for value in x])


def test_exp_and_log_agree_with_libm_at_every_magnitude():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 5000), 10 ** rng.uniform(-300, 2, 5000), [1.0]])
    exps, logs = both(x)
    np.testing.assert_allclose(exps, np.exp(x), rtol=5e-10)
    np.testing.assert_allclose(logs, np.log(np.abs(x)), rtol=2e-10)


def test_exp32_and_log32_are_good_to_single_precision():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-80, 80, 2000), 10 ** rng.uniform(-30, 1, 2000)]).astype("f4")
    in_single = numba.njit(lambda value: (exp32(value), log32(abs(value))))
    exps, logs = np.transpose([in_single(value) for value in x])
    assert in_single.nopython_signatures[0].return_type.dtype == numba.float32
    # Rounding the argument alone moves e**x by this much times x.
    assert (np.abs(exps / np.exp(x.astype(float)) - 1) < 3e-7 * np.maximum(np.abs(x), 1)).all()
    np.testing.assert_allclose(logs, np.log(np.abs(x.astype(float))), rtol=4e-7)


def test_exp_stays_finite_and_positive():
    exps, _ = both(np.array([-1e9, 1e9]))
    assert 0 < exps[0] < 1e-300
    assert 1e300 < exps[1] < np.inf

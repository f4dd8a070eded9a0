import os
import subprocess
import sys

from radcop_dask.numerics.compiled import kernel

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

import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, numpy as np
from distcde.engine.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(200_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    inside = faults()
print(inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
@pytest.mark.parametrize(("own", "reuses"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "131072"}, False)])
def test_memory_is_reused_inside_a_task_alone_and_a_users_tuning_is_kept(own, reuses):
    variables = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"} | own
    printed = subprocess.check_output([sys.executable, "-c", FAULTS], env=variables)
    inside, after = map(int, printed.split())
    assert (5 * inside < after) == reuses

"""The explicit vectors must mean the same whatever registers LLVM maps them to."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import numpy as np
from distcde.selection.numerics import rho
from distcde.kernels import float32_loops
from distcde.kernels.anchors import Anchors
from distcde.kernels.mixtures import ResponseKernel
from distcde.kernels.float32_path import float32_terms
from distcde.kernels.smoother import Regressors, Smoother
from distcde.kernels.sorting import SortOrders
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import Target
from tests import reference

y, w, x = np.random.default_rng(0).normal(size=(3, 50))
y.sort()
h = 1.06 * np.std([y, w], axis=1, ddof=1) * 50 ** (-1 / 6)
both = Regressors.of(np.c_[y, w], [0, 0])
conditioning = rho.Conditioning(both, h, "gaussian", np.array([np.median(y)]), None)
orders = SortOrders.of(x[None])
found = rho.rho_share(rho.Arranged.of(x[None]), np.array([0]), conditioning, Anchors.every(50))[0][0]
print(found - reference.rho(x, False, y, w[None], ["continuous"], "gaussian"))
tile = np.random.default_rng(1).normal(size=(50, rho.TILE)).astype("f4")
counts, totals, _ = rho.as_counts(tile, True)
gaps = rho.walk_columns(counts, totals, orders, np.array([0]))[0]
assert np.array_equal(gaps, np.abs(counts[np.argsort(x)].cumsum(axis=0)).max(axis=0))
calls = np.random.default_rng(2).integers(0, 3, (2, 200)).astype("f4")
test = DependenceTest(Target(np.arange(200.0) % 17, 0, calls[:0], calls[0, :0]))
found = test.measure(calls + [[0], [0.5]] * np.arange(200), np.zeros(2))
assert np.allclose(found.coefficient[0], np.polyfit(calls[0], np.arange(200) % 17, 1)[0], rtol=1e-4)
smoother = Smoother(Regressors.of(w[:, None], [0]), np.array([0.9]), "gaussian")
square, height = float32_terms(smoother, y, ResponseKernel(y, 0.4, "gaussian"), np.arange(50))
print(np.mean(square - 2 * height) - reference.cv(w[None], ["continuous"], [0.9], y, 0.4, "gaussian"))
for loop, addition in ((rho._walk_ordered, "vpaddd"), (float32_loops._weigh_chunk, "ps")):
    code = loop.inspect_asm(loop.signatures[0])
    print(sum("%ymm" in line and addition in line for line in code.splitlines()), code.count("%zmm"))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize("cpu", ["haswell", "generic"])
def test_kernels_are_correct_without_avx512(cpu, tmp_path):
    # Without an empty feature list, Numba would add those of this machine.
    settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | settings, cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    rho_error, cv_error, *counts = map(float, done.stdout.split())
    assert abs(rho_error) < 1e-5
    assert abs(cv_error) < 1e-6
    assert counts[1::2] == [0, 0]
    assert all(count > 20 if cpu == "haswell" else count == 0 for count in counts[::2])

import subprocess
import sys

import numba
import pytest

from distcde.engine.progress import CompileNotice
from distcde.engine.runner import Runner

pytestmark = pytest.mark.slow

IMPORT_ONLY = """
import sys, distcde
assert not {"numba", "dask", "pandas"} & set(sys.modules)
distcde.screen, distcde.fit_density, distcde.estimate_ate
from numba.core.dispatcher import Dispatcher
modules = [module for name, module in sys.modules.items() if name.startswith("distcde.")]
loops = [each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)]
assert loops and not any(each.signatures for each in loops)
"""

# Root can write anywhere, so the read-only folders are imitated where Numba probes them.
READ_ONLY = """
from numba.core import caching

def refuse(self):
    raise OSError("read-only file system")

caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from distcde.kernels.ranks import mid_ranks
print(mid_ranks(np.array([[3, 1]], dtype="f4"))[0].tolist())
"""


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return done.returncode, done.stdout.strip() or done.stderr


def test_importing_compiles_nothing():
    assert run(IMPORT_ONLY) == (0, "")


def test_kernels_run_where_no_cache_can_be_written():
    assert run(READ_ONLY) == (0, "[0.75, 0.25]")


SMALL_SCREEN = """
import sys
from distcde.cli import main
main(["screen", sys.argv[1], "--response", "y"], standalone_mode=False)
print(sorted({"matplotlib", "sklearn", "scipy.stats", "zarr", "distcde.effects.study"} & set(sys.modules)))
"""


def test_a_screen_from_the_shell_leaves_the_heavy_libraries_alone(data, tmp_path):
    data.to_csv(path := tmp_path / "small.csv", index=False)
    printed = subprocess.check_output([sys.executable, "-c", SMALL_SCREEN, path], text=True)
    assert printed.splitlines()[-1] == "[]"


@pytest.mark.parametrize(("progress", "notices"), [(None, 1), (False, 0)])
def test_the_first_compilation_is_announced(monkeypatch, capsys, progress, notices):
    monkeypatch.setattr(CompileNotice, "said", False)
    with Runner(progress):
        for module in ("elsewhere", "distcde.first", "distcde.second"):
            loop = numba.njit(lambda: 1)
            loop.py_func.__module__ = module
            loop()
            assert CompileNotice.said == (module != "elsewhere" and progress is None)
    assert capsys.readouterr().err.count("compiling") == notices

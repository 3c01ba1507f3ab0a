import subprocess
import sys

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

"""What the batch scripts share: running the user's analysis, and a key for one job's cluster."""

import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from typing import IO

import dask
from distributed import Security


def run_analysis(words: list[str]) -> None:
    """Run a distcde command or a Python script in this process, so that it uses the active Client."""
    if words and words[0].endswith(".py"):
        sys.argv = words
        sys.path[0] = str(Path(words[0]).resolve().parent)
        runpy.run_path(words[0], run_name="__main__")
    else:
        sys.argv = ["distcde", *words]
        runpy.run_module("distcde", run_name="__main__")


def unwind_on_sigterm() -> None:
    """Batch systems end a job with SIGTERM, which by default skips every `with` and `finally`."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def new_key_file() -> IO[str]:
    """A fresh key and certificate in the working folder, for this user's eyes only, deleted when closed."""
    security = Security.temporary()
    file = tempfile.NamedTemporaryFile("w", prefix=".distcde-", suffix=".pem", dir=Path.cwd())  # noqa: SIM115
    file.write(security.tls_client_key + security.tls_client_cert)
    file.flush()
    os.fsync(file.fileno())  # Other nodes read it while it is still open here.
    return file


def require_key(key_file: str) -> dict[str, str]:
    """Make Dask talk only to holders of the key. Returns the variables that do the same elsewhere."""
    files = ("CA_FILE", "CLIENT__CERT", "SCHEDULER__CERT", "WORKER__CERT")
    keys = ("CLIENT__KEY", "SCHEDULER__KEY", "WORKER__KEY")
    variables = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": key_file for name in files + keys}
    variables["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    os.environ.update(variables)
    dask.config.refresh()
    return variables


if __name__ == "__main__":
    run_analysis(sys.argv[1:])

"""Wide and tall tables on worker processes limited to 1 GB each. These are wall times: keep the machine idle.

python -m benchmarks.scale FOLDER [wide | tall | growth | second_worker | cores | scheduler ...]

FOLDER takes about 10 GB of generated tables, which later runs reuse.
"""

import argparse
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from distributed import Client, LocalCluster

import distcde
from benchmarks.common import show
from benchmarks.speed import random_walk
from distcde.engine.runner import Runner
from distcde.selection.numerics.rho import walk_columns

PLANTED = ["x3", "x17", "x101"]
CHUNK_VALUES = 2**22


def columns(n, p):
    """y and w, then blocks of covariates as (columns, n)."""
    rng = np.random.default_rng(0)
    planted, (w, noise) = rng.standard_normal((3, n), np.float32), rng.standard_normal((2, n), np.float32)
    y = 0.6 * planted[0] + np.sin(1.5 * planted[1]) + (0.6 + 0.3 * w) * planted[2] + 0.5 * w + noise
    yield y, w
    width = max(1, CHUNK_VALUES // n)
    for start in range(0, p, width):
        block = rng.random((min(width, p - start), n), np.float32)
        for values, name in zip(planted, PLANTED, strict=True):
            if start <= int(name[1:]) < start + len(block):
                block[int(name[1:]) - start] = values
        yield block


def write(path, n, p):
    blocks, names = columns(n, p), [f"x{j}" for j in range(p)]
    y, w = next(blocks)
    if path.suffix == ".parquet":
        arrays = [y, w, *(column for block in blocks for column in block)]
        pq.write_table(pa.table(arrays, ["y", "w", *names]), path, use_dictionary=False, compression="none")
        return
    group, width = zarr.open_group(path, mode="w"), max(1, CHUNK_VALUES // n)
    for name, values in (("y", y), ("w", w)):
        group.create_array(name, data=values, dimension_names=["row"])
    group.create_array("column", shape=p, dtype=str, dimension_names=["column"])[:] = names
    layout = {"chunks": (width, n), "dimension_names": ["column", "row"], "compressors": None}
    x = group.create_array("x", shape=(p, n), dtype="f4", **layout)
    for start, block in zip(range(0, p, width), blocks, strict=True):
        x[start : start + width] = block


def table(folder, n, p, suffix="zarr"):
    """Written by another process, so that the memory it takes is not counted as the client's."""
    path = folder / f"{n}x{p}.{suffix}"
    if not path.exists():
        partial = path.with_stem("partial")
        script = (
            "import sys; from benchmarks.scale import *; write(Path(sys.argv[1]), *map(int, sys.argv[2:]))"
        )
        subprocess.run([sys.executable, "-c", script, partial, str(n), str(p)], check=True)
        partial.rename(path)
    return path


@contextmanager
def workers(count):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        yield client


def warm_up():
    """Imports and compiles, which is paid once for each worker and not for each job."""
    distcde.fit_density(distcde.datasets.simulate(1, 60, 6).astype("f4"), "y", given="w", progress=False)


def measured(client, function, path, **options):
    before = client.run(os.getpid)
    processes = [psutil.Process(), *map(psutil.Process, before.values())]
    peaks, done = [0] * len(processes), threading.Event()

    def watch():
        while not done.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                peaks[:] = [
                    max(peak, each.memory_info().rss) for peak, each in zip(peaks, processes, strict=True)
                ]

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = function(path, "y", given="w", **options)
    seconds = time.perf_counter() - start
    done.set()
    found = (
        result.rho.to_series().nlargest(3).index if function is distcde.screen else result.cde.selected[1:]
    )
    row = {"table": path.name, "call": function.__name__, "method": options["method"], "workers": len(before)}
    row |= {"seconds": seconds, "client MB": peaks[0] / 1e6, "worker MB": max(peaks[1:]) / 1e6}
    row |= {"restarted": client.run(os.getpid) != before, "planted": sorted(found) == sorted(PLANTED)}
    print(row, file=sys.stderr, flush=True)
    return row


def wide(folder, fraction):
    paths = [table(folder, 20_000, int(50_000 * fraction), suffix) for suffix in ("zarr", "parquet")]
    with workers(2) as client:
        runs = [(paths[0], "paper"), (paths[1], "paper"), (paths[0], "auto")]
        return [measured(client, distcde.screen, path, method=method, anchors=512) for path, method in runs]


def tall(folder, fraction):
    path = table(folder, int(1_000_000 * fraction), 200)
    with workers(2) as client:
        return [
            measured(client, distcde.fit_density, path, method=each, anchors=512)
            for each in ("paper", "auto")
        ]


def growth(folder, fraction):
    """A table, a tenth of its columns and a tenth of its rows."""
    p = int(50_000 * fraction)
    paths = [table(folder, *shape) for shape in ((20_000, p // 10), (2000, p), (20_000, p))]
    with workers(2) as client:
        return [measured(client, distcde.screen, path, method="paper", anchors=512) for path in paths]


def second_worker(folder, fraction):
    path, rows = table(folder, 20_000, int(50_000 * fraction)), []
    for count in (1, 2):
        with workers(count) as client:
            rows.append(measured(client, distcde.screen, path, method="paper", anchors=512))
    return [row | {"speed": rows[0]["seconds"] / row["seconds"]} for row in rows]


def walk_for(seconds):
    """Passes of the bare ρ̂ kernel in this time, with no Dask and no reading."""
    arguments = random_walk(np.random.default_rng(0), 20_000, 100)
    passes, end = 0, time.perf_counter() + seconds
    while time.perf_counter() < end:
        walk_columns(*arguments)
        passes += 1
    return passes


def cores(*_):
    """The most that a second worker could give: virtual cores often share one physical core."""
    with ProcessPoolExecutor(2) as pool:
        counts = [sum(pool.map(walk_for, [3.0] * busy)) for busy in (2, 1, 2, 1, 2, 1, 2)][1:]
    return [{"two processes over one": sum(counts[1::2]) / sum(counts[::2])}]


def scheduler(_, fraction):
    """This process holds the scheduler and the client, so its CPU time bounds the cost of both."""
    count = int(2000 * fraction)
    with workers(2), Runner(progress=False) as runner:
        shared, start = runner.share(np.zeros(10)), time.process_time()
        runner.map("nothing", len, [(shared,)] * count)
        cost = (time.process_time() - start) / count
    return [{"ms a task": 1000 * cost, "projected workers kept busy by tasks of 1.5 s": 1.5 / cost}]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wide, tall, growth, second_worker, cores, scheduler)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full size, for a quick trial")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    for name in arguments.parts:
        show(name, parts[name](arguments.folder, arguments.fraction))

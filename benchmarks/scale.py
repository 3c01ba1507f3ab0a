"""Wide and tall tables on two worker processes with little memory. Keep the machine idle meanwhile.

python -m benchmarks.scale FOLDER [wide | nothing_given | tall | growth | second_worker | scheduler ...]

FOLDER takes about 12 GB of generated tables, which later runs reuse.
"""

import argparse
import os
import subprocess
import sys
import threading
import time
import warnings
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
from benchmarks.task_graph import recorded
from distcde.engine.runner import Runner

PLANTED = ["x3", "x17", "x41"]
EFFECT = 1.0
CHUNK_VALUES = 2**22


def columns(n, p):
    """The role columns, then blocks of covariates as (columns, n)."""
    rng = np.random.default_rng(0)
    planted, (w, noise) = rng.standard_normal((3, n), np.float32), rng.standard_normal((2, n), np.float32)
    y = 0.6 * planted[0] + np.sin(1.5 * planted[1]) + (0.6 + 0.3 * w) * planted[2] + 0.5 * w + noise
    d = rng.logistic(size=n) < 0.6 * planted[0] + 0.5 * np.sin(1.5 * planted[1]) + 0.3 * w
    outcome = y + d * (EFFECT + 0.5 * planted[0])
    yield {"y": y, "w": w, "d": d.astype(np.float32), "outcome": outcome.astype(np.float32)}
    width = max(1, CHUNK_VALUES // n)
    for start in range(0, p, width):
        block = rng.random((min(width, p - start), n), np.float32)
        for values, name in zip(planted, PLANTED, strict=True):
            if start <= int(name[1:]) < start + len(block):
                block[int(name[1:]) - start] = values
        yield block


def write(path, n, p):
    blocks, names = columns(n, p), [f"x{j}" for j in range(p)]
    roles = next(blocks)
    if path.suffix == ".parquet":
        arrays = [*roles.values(), *(column for block in blocks for column in block)]
        pq.write_table(pa.table(arrays, [*roles, *names]), path, use_dictionary=False, compression="none")
        return
    group, width = zarr.open_group(path, mode="w"), max(1, CHUNK_VALUES // n)
    for name, values in roles.items():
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
def workers(count, memory="1GB"):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=memory, **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        yield client


def warm_up():
    """Imports and compiles, which is paid once for each worker and not for each job."""
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    distcde.estimate_ate(distcde.datasets.simulate(4, 100, 6).astype("f4"), "y", "d", folds=2, progress=False)
    longer = distcde.datasets.simulate(1, 6000, 6).astype("f4")
    distcde.fit_density(longer, "y", given="w", progress=False)


@contextmanager
def peak_memory(client):
    """Gives a list that ends as the client's peak and then each worker's, in MB."""
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    peaks, done = [0] * len(processes), threading.Event()

    def watch():
        while not done.wait(0.1):
            with suppress(psutil.NoSuchProcess):
                peaks[:] = np.maximum(peaks, [each.memory_info().rss / 1e6 for each in processes])

    threading.Thread(target=watch, daemon=True).start()
    yield peaks
    done.set()


def analysed(function, path, given="w", **options):
    """Runs it, and says whether the answer is right."""
    if function is distcde.estimate_ate:
        estimate, error = function(path, "outcome", "d", given=given, exclude="y", **options).ate.values[
            0, :2
        ]
        return f"{(estimate - EFFECT) / error:+.1f} standard errors of {error:.2g}"
    result = function(path, "y", given=given, exclude=["d", "outcome", *["w"] * (not given)], **options)
    found = (
        result.rho.to_series().nlargest(3).index if function is distcde.screen else result.cde.selected[1:]
    )
    return "the planted three" if sorted(found) == sorted(PLANTED) else str(list(found))


def measured(client, function, path, **options):
    before = client.run(os.getpid)
    with peak_memory(client) as peaks, recorded(client) as line:
        answer = analysed(function, path, **options)
    stage, wait = line.longest_wait()
    row = {"table": path.name, "call": function.__name__, **options, "workers": len(before), "answer": answer}
    row |= {"seconds": line.seconds, "client MB": peaks[0], "worker MB": max(peaks[1:])}
    row |= {"restarted": client.run(os.getpid) != before, "one task": wait / line.seconds, "in": stage}
    row |= {"client alone": line.client_spells().sum() / line.seconds}
    row |= {"at a stretch": line.client_spells().max() / line.seconds}
    row |= {
        f"projected on {count}": line.seconds / line.projected(count, len(before))
        for count in (16, 128, 1024)
    }
    print(row, file=sys.stderr, flush=True)
    return row


def alone(function, path, memory="1GB", **options):
    """On a cluster of its own, so that no job inherits another's memory."""
    with workers(2, memory) as client:
        return measured(client, function, path, **options)


def wide(folder, fraction):
    path = table(folder, 20_000, int(50_000 * fraction))
    return [alone(function, path) for function in (distcde.screen, distcde.estimate_ate)]


def nothing_given(folder, fraction):
    return [alone(distcde.screen, table(folder, 20_000, int(50_000 * fraction)), given=None)]


def tall(folder, fraction):
    path = table(folder, int(10_000_000 * fraction), 50, "parquet")
    return [alone(function, path, "1.5GB") for function in (distcde.fit_density, distcde.estimate_ate)]


def growth(folder, fraction):
    """A worker's memory as the rows grow past `max_rows`."""
    paths = [table(folder, int(rows * fraction), 50, "parquet") for rows in (2_500_000, 10_000_000)]
    return [alone(distcde.screen, path, "1.5GB") for path in paths]


def second_worker(folder, fraction):
    path, rows = table(folder, 20_000, int(50_000 * fraction)), []
    for count in (1, 2):
        with workers(count) as client:
            rows.append(measured(client, distcde.screen, path))
    return [row | {"speed": rows[0]["seconds"] / row["seconds"]} for row in rows]


def scheduler(_, fraction):
    """This process holds the scheduler and the client, so its CPU time bounds the cost of both."""
    count = int(2000 * fraction)
    with workers(2), Runner(progress=False) as runner:
        shared, start = runner.share(np.zeros(10)), time.process_time()
        runner.map("nothing", len, [(shared,)] * count)
        cost = (time.process_time() - start) / count
    return [{"ms a task": 1000 * cost, "projected workers kept busy by tasks of 1.5 s": 1.5 / cost}]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wide, nothing_given, tall, growth, second_worker, scheduler)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full size, for a quick trial")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    arguments.folder.mkdir(exist_ok=True)
    for name in arguments.parts:
        show(name, parts[name](arguments.folder, arguments.fraction))

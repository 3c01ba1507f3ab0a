"""CPU time of the default effect estimate beside DoubleML's, and the wall time of a tall table.

python -m benchmarks.effects_speed [wide] [tall] [reads]
"""

import sys
import time
from unittest.mock import patch

from benchmarks.common import SCRATCH, cpu_seconds, show
from benchmarks.effects_common import ours, peer
from distcde.data.files.parquet import _ParquetReader
from distcde.datasets import simulate


def wide():
    table = []
    for p in (100, 2000):
        frame = simulate(6, 2000, p)
        own, other = (cpu_seconds(lambda run=run, frame=frame: run(frame, 0, "w")) for run in (ours, peer))
        table.append({"n": 2000, "p": p, "distcde": own, "DoubleML": other, "ratio": own / other})
    show("CPU seconds on one core, Design 6", table)


def tall():
    frame = simulate(6, 200_000, 200)
    start = time.perf_counter()
    found = ours(frame, 0, "w")
    row = {"wall seconds": time.perf_counter() - start, "CPU seconds": found["seconds"]}
    row |= {"truth": frame.attrs["ate"], "estimate": found["estimate"], "SE": found["std_error"]}
    show("Design 6 at n=200,000, p=200, on threads", [row])


def reads():
    frame, path, read, columns = simulate(6, 2000, 3000), SCRATCH / "reads.parquet", _ParquetReader.read, []
    SCRATCH.mkdir(exist_ok=True)
    frame.to_parquet(path)

    def counted(reader):
        raw = read(reader)
        columns.append(len(raw.numbers))
        return raw

    with patch.object(_ParquetReader, "read", counted):
        seconds = ours(path, 0, "w")["seconds"]
    show(
        "Design 6 in a 2,000 × 3,000 Parquet file",
        [{"times read": sum(columns) / frame.shape[1], "CPU seconds": seconds}],
    )


if __name__ == "__main__":
    for warm_up in (ours, peer):  # loads the compiled kernels and the libraries
        warm_up(simulate(6, 500, 10), 0, "w")
    for name in sys.argv[1:] or ["wide", "tall", "reads"]:
        {"wide": wide, "tall": tall, "reads": reads}[name]()

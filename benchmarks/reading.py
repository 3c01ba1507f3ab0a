"""The time to read a clean CSV file into columns, beside pyarrow's, with all cores open to both.

python -m benchmarks.reading
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

from benchmarks.common import show
from distcde.data.sources.opening import open_table

TURNS = 7


def floats(rng, n, p, digits):
    return pd.DataFrame(rng.normal(size=(n, p)).round(digits)).add_prefix("x")


def survey(rng, n=200_000):
    counts = {f"count{size}": rng.integers(0, 10**size, n) for size in range(1, 5)}
    days = pd.to_datetime(rng.integers(0, 9000, n), unit="D")
    return floats(rng, n, 12, 4).assign(**counts, region=rng.choice(["north", "south east"], n), day=days)


TABLES = {
    "100,000 × 20 floats": lambda rng: floats(rng, 100_000, 20, 5),
    "300,000 × 10 floats, with every digit": lambda rng: floats(rng, 300_000, 10, 17),
    "200 × 10,000 floats": lambda rng: floats(rng, 200, 10_000, 5),
    "5,000 × 2,000 genotypes": lambda rng: pd.DataFrame(rng.integers(0, 3, (5000, 2000))).add_prefix("v"),
    "200,000 × 18 floats, counts, labels and dates": survey,
    "The same, with a text id in each row": lambda rng: survey(rng).assign(
        id=lambda t: "p" + t.index.astype(str)
    ),
}


def seconds(read, path):
    wall, cpu = time.perf_counter(), time.process_time()
    read(path)
    return time.perf_counter() - wall, time.process_time() - cpu


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, make in TABLES.items():
            make(np.random.default_rng(0)).to_csv(path := Path(folder) / "table.csv", index=False)
            turns = [
                [seconds(read, path) for read in (open_table, pyarrow.csv.read_csv)] for _ in range(TURNS)
            ]
            ours, theirs = np.min(turns, axis=0)
            wall, cpu = ours / theirs
            rows.append(
                {"table": name, "seconds": ours[0], "pyarrow's": theirs[0], "ratio": wall, "in CPU time": cpu}
            )
    show("A clean CSV file", rows)

"""Screen a PLINK file and an .h5ad file that are far larger, as floats, than the two 1 GB workers.

python -m benchmarks.genomes FOLDER [bed | h5ad ...]

The files, of 1 GB and 0.8 GB, are written to FOLDER unless they are there. It needs the genomics extra.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy import sparse

import distcde
from benchmarks.common import show


def planted(p):
    return np.linspace(0, p - 1, 5).astype(int)


def write_bed(path, n=20_000, p=200_000):
    """Minor allele frequencies from 5% to 50%, and one call in 200 missing."""
    rng, y = np.random.default_rng(0), np.zeros(n)
    with open(path, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for start in range(0, p, 1000):
            share = rng.uniform(0.05, 0.5, (1000, 1))
            draws = rng.integers(0, 2**16, (1000, n), dtype=np.uint16)
            one, two = (
                (draws < (2**16 * each).astype(np.uint16)) for each in (1 - (1 - share) ** 2, share**2)
            )
            for column in planted(p)[planted(p) // 1000 == start // 1000] - start:
                dosage = 1.0 * one[column] + two[column]
                y += 0.15 * dosage / dosage.std()
            codes = np.where(draws % 200 == 7, np.uint8(1), 3 - one.view(np.uint8) - 2 * two.view(np.uint8))
            file.write(
                (codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes()
            )
    y += rng.normal(size=n)
    path.with_suffix(".bim").write_text("".join(f"1\tv{at}\t0\t{at + 1}\tA\tG\n" for at in range(p)))
    path.with_suffix(".fam").write_text("".join(f"f{at} i{at} 0 0 1 {each}\n" for at, each in enumerate(y)))


def write_h5ad(path, n=100_000, p=20_000):
    """Counts in 5% of the cells, stored by row as usual."""
    import anndata

    rng, runs = np.random.default_rng(0), []
    for _ in range(n // 1000):
        run = sparse.csr_matrix(rng.integers(0, 20, (1000, p), dtype=np.uint8) == 0, dtype=np.float32)
        run.data += rng.poisson(2, run.nnz)
        runs.append(run)
    x = sparse.vstack(runs, format="csr")
    y = 0.3 * np.log1p(x[:, planted(p)].toarray()).sum(axis=1) + rng.normal(size=n)
    cells, genes = pd.DataFrame({"pheno": y}, [f"c{at}" for at in range(n)]), [f"v{at}" for at in range(p)]
    anndata.AnnData(x, cells, pd.DataFrame(index=genes)).write_h5ad(path)


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def screen(path):
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        workers, start = set(client.nthreads()), time.perf_counter()
        found = distcde.screen(path, "pheno", missing="impute")
        seconds, p = time.perf_counter() - start, found.sizes["covariate"]
        return {
            "file": path.name,
            "rows": found.cde.diagnostics["n"],
            "candidates": p,
            "seconds": seconds,
            "planted in the top five": len(
                set(np.argsort(-found.screen_evidence.values)[:5]) & set(planted(p))
            ),
            "discoveries": int((found.screen_q_value < 0.05).sum()),
            "peak MB": max(client.run(peak_megabytes).values()),
            "workers lost": len(workers - set(client.nthreads())),
        }


if __name__ == "__main__":
    writers = {"bed": write_bed, "h5ad": write_h5ad}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("formats", nargs="*", default=list(writers))
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    for name in options.formats:
        if not (path := options.folder / f"wide.{name}").exists():
            writers[name](path)
        show("Screening on two workers of 1 GB", [screen(path)])

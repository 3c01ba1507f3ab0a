"""Screen genotypes beside PLINK 2, and files that are far larger, as floats, than two 1 GB workers.

python -m benchmarks.genomes FOLDER [plink | bed | biobank | h5ad ...]

The files, of up to 2.5 GB, are written to FOLDER unless they are there. `plink` needs `plink2` on the PATH,
and `h5ad` the genomics extra.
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
from benchmarks.against_release import run
from benchmarks.common import cpu_seconds, show


def planted(p):
    return np.linspace(0, p - 1, 5).astype(int)


def write_bed(path, n=20_000, p=200_000, missing=True, effect=0.15):
    """Minor allele frequencies from 5% to 50%, and perhaps one call in 200 missing."""
    rng, y, step = np.random.default_rng(0), np.zeros(n), 20_000_000 // n
    with open(path, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for start in range(0, p, step):
            share = rng.uniform(0.05, 0.5, (step, 1))
            draws = rng.integers(0, 2**16, (step, n), dtype=np.uint16)
            one, two = (
                (draws < (2**16 * each).astype(np.uint16)) for each in (1 - (1 - share) ** 2, share**2)
            )
            for column in planted(p)[planted(p) // step == start // step] - start:
                dosage = 1.0 * one[column] + two[column]
                y += effect * dosage / dosage.std()
            codes = 3 - one.view(np.uint8) - 2 * two.view(np.uint8)
            codes = np.where(draws % 200 == 7, np.uint8(1), codes) if missing else codes
            file.write(
                (codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes()
            )
    y += rng.normal(size=n)
    path.with_suffix(".bim").write_text("".join(f"1\tv{at}\t0\t{at + 1}\tA\tG\n" for at in range(p)))
    path.with_suffix(".fam").write_text("".join(f"f{at} i{at} 0 0 1 {each}\n" for at, each in enumerate(y)))


def people(path, responses=1):
    """Ten columns to give, and responses that depend on them and on the planted variants."""
    fam = pd.read_csv(path.with_suffix(".fam"), sep=" ", header=None, index_col=1).rename_axis("IID")
    rng = np.random.default_rng(1)
    given = pd.DataFrame(rng.normal(size=(len(fam), 10)), fam.index).add_prefix("w")
    shared = (fam[5] + given.sum(axis=1) / 3).to_numpy()[:, None]
    traits = pd.DataFrame(shared + rng.normal(size=(len(fam), responses)) / 2, fam.index).add_prefix("y")
    return given, traits, fam[0].rename("FID")


def columns_of(frame):
    return [column for _, column in frame.items()]


def on_top(evidence):
    return len(set(np.argsort(-np.asarray(evidence))[:5]) & set(planted(len(evidence))))


def beside_plink(folder, missing, responses, variants=10_000):
    """With gaps and many responses, PLINK is timed on a fiftieth of the variants, and that is scaled up."""
    path, found = folder / f"plink{missing:d}.bed", []
    write_bed(path, p=variants, missing=missing)
    given, traits, families = people(path, responses)
    for name, frame in {"given": given, "traits": traits}.items():
        frame.set_index([families, frame.index]).to_csv(folder / f"{name}.txt", sep="\t")
    scale = 50 if missing and responses > 1 else 1
    command = ["plink2", "--bed", path, "--bim", path.with_suffix(".bim"), "--fam", path.with_suffix(".fam")]
    command += ["--no-psam-pheno", "--pheno", folder / "traits.txt", "--covar", folder / "given.txt"]
    command += ["--chr", "1", "--to-bp", str(variants // scale), "--glm", "hide-covar", "--threads", "1"]

    def ours():
        options = {"given": columns_of(given), "leading": 100, "missing": "impute", "progress": False}
        found.append(distcde.screen(path, columns_of(traits), **options).screen_evidence[0])

    turns = [
        (cpu_seconds(ours), scale * run([*command, "--out", folder / "plink"])[1])
        for _ in range(1 if responses > 1 else 4)
    ]
    own, theirs = np.min(turns, axis=0)
    row = {
        "calls missing": "0.5%" if missing else "none",
        "responses": responses,
        "planted on top": on_top(found[0]),
    }
    return row | {"seconds": own, "PLINK's": theirs, "ratio": own / theirs}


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


def screen(path, response="pheno", **roles):
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        workers, start = set(client.nthreads()), time.perf_counter()
        found = distcde.screen(path, response, **roles, missing="impute")
        seconds, p = time.perf_counter() - start, found.sizes["covariate"]
        return {
            "file": path.name,
            "rows": found.cde.diagnostics["n"],
            "candidates": p,
            "seconds": seconds,
            "planted in the top five": on_top(found.screen_evidence),
            "discoveries": int((found.screen_q_value < 0.05).sum()),
            "peak MB": max(client.run(peak_megabytes).values()),
            "workers lost": len(workers - set(client.nthreads())),
        }


def written(path, write, **options):
    if not path.exists():
        write(path, **options)
    return path


def plink(folder):
    rows = [beside_plink(folder, missing, responses) for responses in (1, 50) for missing in (False, True)]
    show("20,000 people × 10,000 variants given ten columns, on one core", rows)


def bed(folder):
    show("On two workers of 1 GB", [screen(written(folder / "wide.bed", write_bed))])


def biobank(folder):
    """Each planted variant moves the response by so little that a tenth of the rows would miss it."""
    path = written(folder / "biobank.bed", write_bed, n=500_000, p=20_000, effect=0.015)
    given, traits, _ = people(path)
    show("On two workers of 1 GB, given ten columns", [screen(path, traits.y0, given=columns_of(given))])


def h5ad(folder):
    show("On two workers of 1 GB", [screen(written(folder / "wide.h5ad", write_h5ad))])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plink, bed, biobank, h5ad)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    for name in options.parts:
        parts[name](options.folder.resolve())

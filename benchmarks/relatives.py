"""Screens of related rows, and the cost of the correction where none is needed.

    python -m benchmarks.relatives [DESIGN ...] [--runs 5] [--gemma RUNS]

GEMMA is Debian's `gemma`, run as its manual does: with the kinship of all variants, and a Wald test.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy.signal import lfilter
from scipy.special import ndtri

import distcde
from benchmarks.common import replicate, show


def haplotypes(rng, shape, frequencies, linkage=0.0):
    """Along the last axis, each variant's latent normal correlates with its neighbour's by `linkage`."""
    latent = lfilter([np.sqrt(1 - linkage**2)], [1, -linkage], rng.standard_normal(shape, np.float32))
    return (latent < ndtri(frequencies)).astype(np.int8)


def families(rng, count, size, p, linkage=0.0):
    """The children of `count` couples, shuffled, and each one's family. Linked variants pass on together."""
    parents = haplotypes(rng, (count, 2, 2, p), rng.uniform(0.1, 0.5, p), linkage)
    run = 50 if linkage else 1
    picks = np.repeat(rng.random((size, count, 2, p // run)) < 0.5, run, axis=-1)
    children = np.where(picks, parents[:, :, 0], parents[:, :, 1]).sum(axis=2).reshape(-1, p)
    order = rng.permutation(count * size)
    return children[order], order % count


def ancestries(rng, n, p, fixation):
    """Two populations, after Balding and Nichols, and each row's."""
    common = rng.uniform(0.1, 0.5, p)
    frequencies = rng.beta(*np.outer([1 / fixation - 1], [common, 1 - common]).reshape(2, 1, p), (2, p))
    origin = rng.integers(0, 2, n)
    return rng.binomial(2, frequencies[origin]), origin


def trait(rng, x, causes, heritability):
    genetic = x[:, causes] @ rng.normal(size=len(causes))
    return np.sqrt(heritability) * genetic / genetic.std() + np.sqrt(1 - heritability) * rng.normal(
        size=len(x)
    )


# A design gives the columns, the response, the causes, the columns that are unrelated to those, and any W.
def _halves(rng, x, count, heritability):
    """The causes are spread over the first half of the columns. The second does nothing, past a gap."""
    half = x.shape[1] // 2
    causes = np.arange(count) * half // count
    return x, trait(rng, x, causes, heritability), causes, np.arange(half + half // 10, 2 * half)


def siblings(rng):
    return _halves(rng, families(rng, 1000, 4, 2000)[0], 1000, 0.8)


def interleaved(rng):
    """Every block that is left out holds causes."""
    x, causes = families(rng, 500, 4, 2000)[0], np.arange(0, 2000, 2)
    return x, trait(rng, x, causes, 0.8), causes, causes + 1


def linked_siblings(rng):
    return _halves(rng, families(rng, 500, 4, 2400, linkage=0.9)[0], 60, 0.6)


def sick_siblings(rng):
    """A tenth are cases, and their age is given."""
    x, liability, causes, nulls = _halves(rng, families(rng, 250, 8, 2000)[0], 100, 0.8)
    age = rng.normal(size=len(x))
    return x, 1 * (liability + age / 2 > 1.43), causes, nulls, age


def few_variants(rng):
    return _halves(rng, families(rng, 500, 4, 120)[0], 60, 0.6)


def shared_homes(rng, p=4000):
    """Families are alike for reasons that no column holds."""
    x, family = families(rng, 500, 4, p)
    x, y, *rest = _halves(rng, x, 20, 0.3)
    return x, y + rng.normal(size=500)[family], *rest


def homes_few_variants(rng):
    return shared_homes(rng, 200)


def two_ancestries(rng, fixation=0.05):
    x, origin = ancestries(rng, 2000, 2000, fixation)
    x, y, *rest = _halves(rng, x, 20, 0.2)
    return x, y + origin, *rest


def close_ancestries(rng):
    return two_ancestries(rng, 0.002)


def fifty_siblings(rng):
    return _halves(rng, families(rng, 10, 5, 2000)[0], 3, 0.8)


def unrelated(rng):
    return _halves(rng, families(rng, 2000, 1, 2000)[0], 1000, 0.8)


def unrelated_linked(rng):
    return _halves(rng, families(rng, 2000, 1, 2400, linkage=0.98)[0], 20, 0.5)


def cases_differ(rng):
    """Unrelated rows, in which half of the variants have other frequencies among the cases."""
    y, causes = rng.integers(0, 2, 2000), np.arange(0, 2000, 2)
    frequencies = np.full((2, 2000), 0.3)
    frequencies[1, causes] += rng.normal(0, 0.04, len(causes))
    return rng.binomial(2, frequencies[y]), y, causes, causes + 1


def common_factors(rng):
    """No genome: over half of the columns measure five factors, which move the response."""
    factors, measures = rng.normal(size=(1000, 5)), (np.arange(1000) < 500) | (np.arange(1000) % 10 == 0)
    x = factors @ (rng.normal(size=(5, 1000)) * measures / 2) + rng.normal(size=(1000, 1000))
    return (
        x,
        factors.sum(axis=1) / 4 + rng.normal(size=1000),
        np.flatnonzero(measures),
        np.flatnonzero(~measures),
    )


def shuffled_panel(rng):
    """No genome and no key: 150 people, four times each."""
    person = rng.permutation(600) // 4
    x, y, *rest = _halves(
        rng, rng.normal(size=(150, 1000))[person] + rng.normal(size=(600, 1000)) / 2, 5, 0.5
    )
    return x, y + rng.normal(size=150)[person], *rest


DESIGNS = {
    each.__name__: each
    for each in (
        siblings,
        interleaved,
        linked_siblings,
        sick_siblings,
        few_variants,
        shared_homes,
        homes_few_variants,
        two_ancestries,
        close_ancestries,
        fifty_siblings,
        shuffled_panel,
        unrelated,
        unrelated_linked,
        cases_differ,
        common_factors,
    )
}


def by_gemma(x, y, given):
    with tempfile.TemporaryDirectory() as folder:
        to_bed(Path(folder) / "study.bed", x.astype(np.int8))
        np.savetxt(Path(folder) / "y", y)
        np.savetxt(Path(folder) / "w", np.column_stack([np.ones(len(y)), *given]))
        for step in (["-gk", "2"], ["-lmm", "1", "-k", "output/result.sXX.txt", "-c", "w"]):
            command = ["gemma", "-bfile", "study", "-p", "y", "-maf", "0", *step]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        found = pd.read_csv(Path(folder) / "output/result.assoc.txt", sep="\t", index_col="rs")
    return found.p_wald.reindex([f"sid{at + 1}" for at in range(x.shape[1])]).to_numpy()


def run(design, method, seed):
    x, y, causes, nulls, *given = DESIGNS[design](np.random.default_rng([seed, 2027]))
    start, corrected = sum(os.times()[:4]), True
    if method == "GEMMA":
        p = by_gemma(x, y, given)
    else:
        table = pd.DataFrame(x).add_prefix("v").assign(y=y, **dict(zip("w", given, strict=False)))
        relatedness = "auto" if method == "default" else False
        found = distcde.screen(table, "y", given=["w"] * len(given), relatedness=relatedness, progress=False)
        p, corrected = (
            found.screen_p_value.values,
            bool({"relatedness", "adopted"} & set(found.cde.diagnostics)),
        )
    return {
        "corrected": float(corrected),
        "nulls under 0.05": np.mean(p[nulls] < 0.05),
        "nulls under 0.001": np.mean(p[nulls] < 0.001),
        "power at 0.05": np.mean(p[causes] < 0.05),
        "power at 0.001": np.mean(p[causes] < 0.001),
        "CPU seconds": sum(os.times()[:4]) - start,
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--gemma", type=int, default=0, metavar="RUNS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    run("few_variants", "default", 0)  # loads the compiled loops
    parts = []
    for method, runs in ("default", options.runs), ("off", options.runs), ("GEMMA", options.gemma):
        cells = [{"design": name, "method": method} for name in options.designs]
        parts += [replicate("relatives", run, cells, runs)] if runs else []
    groups = pd.concat(parts).drop(columns="seed").groupby(["design", "method"], sort=False)
    table = groups.mean().round(4).assign(runs=groups.size())
    show(
        "Related and unrelated rows, with `relatedness` at its default and off",
        table.loc[options.designs].reset_index(),
    )


if __name__ == "__main__":
    main()

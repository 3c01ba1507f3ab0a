"""Whether averages, several arms and the LATE are covered in small and large samples, and in awkward ones.

python -m benchmarks.interval_coverage [ESTIMAND ...] [--runs 50]

`benchmarks.curves` and `benchmarks.panels` do the same for the other estimands.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import distcde
from benchmarks.common import replicate, show

SAMPLES = {"60": 60, "300": 300, "5,000": 5000, "clusters": 600, "weights": 600, "2% outcome": 1500}


def people(rng, sample, n):
    """Each row's outcome at each of three levels of treatment, and the options for this kind of sample."""
    x = rng.standard_normal((n, 5))
    frame, options = pd.DataFrame(x).add_prefix("x"), {}
    gain = 1 + x[:, 1] / 2
    base = x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] ** 2 / 2 + rng.standard_normal(n)
    if sample == "clusters":
        frame["site"] = site = np.arange(n) % 30
        shared = rng.standard_normal((2, n // 10))[:, site if n < 10**5 else np.arange(n) // 10]
        base, gain = base + shared[0], gain + shared[1] / 2
        options = {"cluster": "site"}
    if sample == "weights":
        frame["w"] = np.exp(x[:, 1] / 2 + rng.standard_normal(n) / 2)
        options = {"weights": "w"}
    outcomes = base + np.arange(3)[:, None] * gain
    if sample == "2% outcome":
        outcomes = 1.0 * (rng.random(n) < (0.03 + 0.02 * np.arange(3)[:, None]) * expit(1.5 * x[:, 0]))
    return frame, outcomes, options


def assignment(rng, frame):
    """A treatment of two levels, one of three, who complies with an offer, and who needs none."""
    risk = 0.7 * frame.x0.to_numpy() + 0.4 * frame.x1.to_numpy()
    chances = softmax(np.outer(risk, [-0.6, 0, 0.6]), axis=1)
    arm = (rng.random((len(risk), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    keenness = frame.x1.to_numpy() / 2 + rng.logistic(size=len(risk))
    return (
        1 * (rng.random(len(risk)) < expit(risk)),
        arm,
        (keenness > -1.2) & (keenness < 2.2),
        keenness >= 2.2,
    )


def truths(sample):
    rng = np.random.default_rng(0)
    frame, outcomes, _ = people(rng, sample, 2_000_000)
    treated, _, complies, _ = assignment(rng, frame)
    weights, gains = np.asarray(frame.get("w", np.ones(len(frame)))), outcomes[1:] - outcomes[0]
    return {
        "ate": np.average(gains[0], weights=weights),
        "att": np.average(gains[0], weights=weights * treated),
        "arms": np.average(gains, axis=1, weights=weights),
        "late": np.average(gains[0], weights=weights * complies),
    }


def run(seed, estimand, sample):
    """The limits of each interval, by the name of its truth."""
    rng = np.random.default_rng([seed, list(SAMPLES).index(sample)])
    frame, outcomes, options = people(rng, sample, SAMPLES[sample])
    treated, arm, complies, always = assignment(rng, frame)
    level = {"ate": treated, "arms": arm, "late": 1 * (always | complies & (treated == 1))}[estimand]
    frame = frame.assign(d=level, y=outcomes[level, np.arange(len(frame))])
    options["progress"] = False
    if estimand == "late":
        found = distcde.estimate_late(frame.assign(z=treated), "y", "d", "z", **options)
        limits = {"late": found.late[0, 2:4], "late, robust": found.late_robust_interval[0]}
    elif estimand == "arms":
        found = distcde.estimate_ate(frame, "y", "d", control=0, **options)
        limits = {"arms": found.ate[0, :, 2:4], "arms, band": found.ate_band[0]}
    else:
        found = distcde.estimate_ate(frame, "y", "d", **options)
        limits = {"ate": found.ate[0, 2:4], "att": found.att[0, 2:4]}
    return {"limits": {name: each.values.tolist() for name, each in limits.items()}}


def coverage(runs, name, truth):
    low, high = np.moveaxis([each[name] for each in runs.limits], -1, 0)
    holds = (low <= truth) & (truth <= high)
    return np.mean(holds.all(axis=1) if name.endswith("band") else holds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("estimands", nargs="*", default=["ate", "arms", "late"])
    parser.add_argument("--samples", nargs="*", default=list(SAMPLES))
    parser.add_argument("--runs", type=int, default=50)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    table = {}
    for sample in arguments.samples:
        truth = truths(sample)
        for estimand in arguments.estimands:
            runs = replicate("coverage", run, [{"estimand": estimand, "sample": sample}], arguments.runs)
            for name in runs.limits[0]:
                table.setdefault(name, {"interval": name})[sample] = coverage(
                    runs, name, truth[name.split(",")[0]]
                )
    show("Share of 95% intervals that cover", list(table.values()))


if __name__ == "__main__":
    main()

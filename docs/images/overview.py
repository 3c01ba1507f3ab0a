"""Draw the README's picture: python docs/images/overview.py"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import distcde

ROWS, DECOYS = 3000, 1000


def main() -> None:
    households = distcde.datasets.load_401k()
    study = distcde.estimate_ate(households, "nettfa", "e401k")

    some, generator = households.drop(columns="nettfa").sample(ROWS, random_state=0), np.random.default_rng(0)
    columns = {name: column.to_numpy() for name, column in some.items()}
    decoys = {f"decoy {at}": generator.permutation(some.iloc[:, at % some.shape[1]]) for at in range(DECOYS)}
    fit = distcde.fit_density(columns | decoys, "inc")

    figure = Figure(figsize=(13, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1.2, 1.4, 0.9])
    fit.cde.plot.screening(top=9, ax=left).set_xlabel(r"$\hat\rho$: dependence of income")
    fit.cde.plot.density(along="age", ax=middle).set_ylabel("income (\\$1,000)")
    study.cde.plot.effects(ax=right).set_xlabel("401(k) eligibility on assets (\\$1,000)")
    titles = [
        "Find what matters",
        "Estimate the distribution",
        "Estimate an effect",
    ]
    for ax, title in zip((left, middle, right), titles, strict=True):
        ax.set_title(title, loc="left", fontweight="bold", pad=22)

    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=120)
    # A palette makes the file a third of the size.
    small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()

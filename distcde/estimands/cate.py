"""Who gains from a treatment: the columns that modify its effect, and a model of it."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.data.column import Column, on_axis, reading_order
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.study import Study
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.estimands.cate_model import RANK_GROUPS, conditional_effects
from distcde.report.estimand import UNCONFOUNDED, Estimand, TableRow, rows_along
from distcde.report.summary import words
from distcde.report.summary.document import Section, SummaryTable
from distcde.report.summary.effect_sections import Phrases, named_table, table_along
from distcde.report.summary.effect_tables import index_cells
from distcde.results.effect_contents import BY_ROW, COMMON, EFFECT, table_variables, two_arm_contents
from distcde.results.effect_model import MODEL_VARIABLES, StoredEffect, model_contents
from distcde.results.variables import SHARED, Contents, Variable, name_labels, settings_of, text_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


class ConditionalEffect(Estimand):
    result = "cate"
    options = (
        shared.DATA,
        shared.OUTCOME,
        shared.TREATMENT,
        *shared.TWO_ARMS,
        *shared.SAMPLING,
        *shared.OVERLAP,
        *shared.EVERY_STUDY,
    )
    variables = {
        "ate": Variable(EFFECT, "average treatment effect"),
        "cate": Variable(BY_ROW, "effect that the model gives the row"),
        "modifier": Variable(("outcome", "covariate"), "whether the effect was found to depend on it"),
        "modifier_p_value": Variable(("outcome", "covariate"), "p-value for that, given the other modifiers"),
        "ranking_p_value": Variable(("outcome",), "one-sided p-value for a ranking no better than chance"),
        **table_variables(
            "ranked_effect", "rank", "average effect in the quarter of held-out rows with this rank"
        ),
        "rank": Variable(("rank",), "quarter of the predicted effects"),
        **MODEL_VARIABLES,
    }
    command_examples = ("trial.csv --outcome pay --treatment trained --output gains.nc",)
    title = "Conditional effects"
    assumption = f"A modifier marks who gains, and need not be the reason. {UNCONFOUNDED}"
    facts = {"ranking_p_value": "Ranking, p"}

    def finding(self, one: xr.Dataset) -> str:
        say, p_value = Phrases(one), one["ranking_p_value"].item()
        text = f"On average, {say.treated} changes {say.outcome} by {say.amount(one['ate'])}."
        if modifiers := one["covariate"].values[one["modifier"].values].tolist():
            low, high = (
                words.number(each, one["ate"].values[1]) for each in np.quantile(one["cate"], [0.1, 0.9])
            )
            text += (
                f" The effect depends on {words.listed(modifiers)}, and for eight rows in ten is put between "
                f"{low} and {high}."
            )
        else:
            text += " No column was shown to modify the effect, which does not prove that it is constant."
            if np.ptp(one["cate"].values):
                text += " Together the columns seem to, and so `cate` varies."
        verdict = "is better than chance" if p_value < 0.05 else "was not shown to be better than chance"
        return (
            f"{text} On held-out rows, a ranking by predicted effect {verdict} (p = "
            f"{words.p_value(p_value)})."
        )

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        yield Section("Average effect", [named_table(ds, ate="ATE")])
        frame = ds[["modifier", "modifier_p_value"]].to_dataframe(["outcome", "covariate"]).dropna()
        leading = []
        for _, own in frame.groupby(level=0, sort=False):
            ranked = own.sort_values(["modifier", "modifier_p_value"], ascending=[False, True])
            leading.append(ranked.head(max(top, own["modifier"].sum())))
        frame = pd.concat(leading or [frame])
        cells = index_cells(frame) | {
            "modifier": ["yes" if each else "" for each in frame["modifier"]],
            "p-value": [*map(words.p_value, frame["modifier_p_value"])],
        }
        note = (
            "Each p-value is given the other modifiers. To be selected, a column must reach 0.05 over the "
            "number tested."
        )
        yield Section(
            "Modifiers", [SummaryTable("modifiers", frame, cells, ["outcome", "covariate", "modifier"]), note]
        )
        heading = "Effects in held-out rows, by the rank of their predicted effect"
        yield Section(heading, [table_along("ranks", ds, "ranked_effect", "rank")])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        yield TableRow("ATE", one["ate"])
        yield from rows_along(one, "ranked_effect", "rank", "Predicted effect:")

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        rows = [(f"{each['rank'].item()} quarter", each, draw.orange) for each in one["ranked_effect"]]
        return draw.forest(
            one, [("average (ATE)", one["ate"], draw.blue), *rows], "Held-out rows by predicted effect"
        )

    def plot_modifier(self, one: xr.Dataset, draw: "Drawing", along: Any) -> "Axes":
        """The effect along one modifier, with any others at their medians or commonest levels."""
        model = StoredEffect(one)
        names = [str(each.name) for each in model.encodings]
        if str(along) not in names:
            known = f"one of the modifiers, {listing(names)}" if names else "a modifier, and none was found"
            raise InputError(f"`along` must be {known}. For groups of your own, use estimate_ate(by=...).")
        place = names.index(str(along))
        encoding, axis = model.encodings[place], model.terms.axes[place]
        points = np.array(axis.knots or axis.marked)
        smooth = encoding.is_quantity and len(points) > 10
        points = np.linspace(points[1], points[-2]) if smooth else points[reading_order(encoding, points)]
        typical = [
            each.knots[len(each.knots) // 2] if each.knots else each.marked[0] for each in model.terms.axes
        ]
        x = np.repeat(np.array(typical, dtype=float)[:, None], len(points), axis=1)
        x[place] = points
        ax, (estimate, _, low, high, _) = draw.axes(), model(x).T
        level = f"{words.level(settings_of(one)['level'])} interval"
        if smooth:
            ax.fill_between(
                on_axis(encoding, points), low, high, color=draw.blue, alpha=0.15, linewidth=0, label=level
            )
            ax.plot(on_axis(encoding, points), estimate, color=draw.blue)
        else:
            ax.vlines(range(len(points)), low, high, color=draw.blue, label=level)
            ax.plot(estimate, "o", color=draw.blue)
            labels = Column(encoding, points).labels(points).tolist()
            ax.set_xticks(range(len(points)), [draw.label(words.point(each), 12) for each in labels])
        ax.axhline(
            one["ate"].values[0], color=draw.grey, linestyle="--", linewidth=0.8, label="average effect"
        )
        (treatment, outcome), along = draw.names(one), draw.label(along)
        return draw.finish(ax, f"Effect of {treatment} along {along}", along, f"change in {outcome}")

    def more_figures(self, one: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        for name in one["covariate"].values[one["modifier"].values]:
            yield self.plot_modifier(one, draw, name), "Any other modifiers stay at typical values."


ESTIMAND = ConditionalEffect()


@estimator(ESTIMAND)
def estimate_cate(call: EffectCall) -> Steps[xr.Dataset]:
    """Find the columns that modify the effect of a binary treatment, and model the effect on them.

    Returns
    -------
    xarray.Dataset
        `modifier` and `modifier_p_value` by covariate, `ranking_p_value`, `ranked_effect`, each row's `cate`,
        and a model that `cde.effect(new)` and `distcde predict` apply to new rows.

    Notes
    -----
    The model τ minimises Nie and Wager's loss Σ (D − m)²·(Γ − τ(X))², where m is the propensity and
    Γ = g₁ − g₀ + (Y − g)/(D − m). Modifiers are the columns on which the mean of Γ depends, and the `given`
    columns are tested too.

    A row's effect mixes that model with the differences of two kinds of outcome model, by the same loss on
    held-out rows. An interval is for the average effect among rows with the same columns, and not for one
    person's. It needs what `estimate_ate` needs.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> found = distcde.estimate_cate(frame, "y", "d", given="w", folds=2, progress=False)
    >>> found.cde.effect(frame.head(3)).shape
    (3, 1, 5)
    """
    data = yield from call.read(*code_treatment(call.column("treatment"), call.options["treated"]))
    study = yield from Study.of((yield from call.cross_fit(data)), "effect")
    found = yield from conditional_effects(study)
    diagnostics = (yield from study.diagnose()) + found.diagnostics
    parts = two_arm_contents(study, kept=[column for each in found.modifiers for column in each.columns])
    _put_given_first(parts, found.given)
    log_p = np.array([each.log_p for each in found.modifiers])
    chosen = np.array([np.isin(np.arange(log_p.shape[1]), each.places) for each in found.modifiers])
    tested = name_labels([each.name for each in found.given] + call.sample.names)
    own = Contents(
        found.tables | {"modifier": chosen, "modifier_p_value": np.exp(log_p)},
        {"covariate": tested, "rank": text_array(RANK_GROUPS)},
    )
    parts += [own, model_contents(data.outcomes, found.models)]
    headline = partial(study.arm_effects().headline, "ate")
    return call.result(ESTIMAND, parts, diagnostics, headline, treated=data.arms[1])


def _put_given_first(parts: list[Contents], given: list[Column]) -> None:
    """The columns of W were tested as modifiers too, and so join the covariates."""
    if not given:
        return
    kinds = [each.kind.label for each in given]
    fills = {"kind": kinds, "status": "given", "role": "given", "in_propensity": 1.0, "in_outcome": 1.0}
    for part in parts:
        for name in {"chromosome", "position", "allele"} & part.coords.keys():
            blank = np.full(len(given), np.nan) if name == "position" else np.full(len(given), "", object)
            part.coords[name] = np.r_[blank, part.coords[name]]
        for name, values in part.values.items():
            if (COMMON | SHARED)[name].dims[-1] == "covariate":
                fill = fills.get(name, np.nan if values.dtype.kind == "f" else 0)
                dtype = object if values.dtype.kind == "U" else values.dtype
                start = np.full((*values.shape[:-1], len(given)), fill, dtype)
                part.values[name] = np.concatenate([start, values], axis=-1)

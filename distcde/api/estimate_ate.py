"""`estimate_ate`: doubly robust treatment effects on the covariates that matter."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.api.effect_options import study_design
from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.effects.causal_data import read_causal_data
from distcde.effects.crossfit.cross_fit import learn
from distcde.effects.diagnostics.diagnostic import notes
from distcde.effects.estimands.average_effects import AverageEffect, arm_nuisances
from distcde.effects.estimands.several_arms import run_several_arms
from distcde.effects.estimation import Estimation, plan_fitting
from distcde.effects.study import Study, average_effects
from distcde.effects.target_coding import code_arms, code_treatment
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.option_checks import one_of
from distcde.results.estimand_datasets import arms_dataset
from distcde.results.study_dataset import study_dataset
from distcde.selection.methods import PAPER
from distcde.selection.settings import Settings


def estimate_ate(
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
    join: Any = None,
    on: Any = None,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    method: str = "auto",
    kernel: str = "gaussian",
    anchors: int | str | None = None,
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    pool: int | None = None,
    threshold: float | None = None,
    refine: str | None = None,
    refine_given: bool = False,
    smoothed_out: tuple[float, float] | None = None,
    treated: Any = None,
    select: str | None = None,
    estimator: str | None = None,
    propensity_model: Any = None,
    outcome_model: Any = None,
    folds: Any = None,
    repeats: int = 1,
    form: str = "aipw",
    trim: tuple[float, float] | None = None,
    clip: tuple[float, float] | None = None,
    winsorize: tuple[float, float] | None = None,
    level: float = 0.95,
    cluster: Any = None,
    weights: Any = None,
    by: Any = None,
    outcome_covariates: Any = (),
    stabilize: bool = False,
    effect: str = "ate",
    strata: Any = None,
    frequencies: Any = None,
    propensity: Any = None,
    missing_codes: Any = None,
    max_rows: int | str | None = None,
    time: Any = None,
    control: Any = None,
    missing_outcomes: str = "drop",
) -> xr.Dataset:
    """Estimate the average effect of a treatment on one or several outcomes.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, or two levels, for which the effect is a risk difference.
        Outcomes that are known in the same rows share one propensity.
    treatment : name or Series
        A column with two levels or, with `control`, up to 20.
    join, on
        As in `screen`.
    given : name or list, optional
        W: columns that are always adjusted for. A factor with small levels gets fixed effects.
    covariates, exclude : name, pattern or list, optional
        The candidates; by default every column with no other role. Exclude whatever the treatment can affect.
    kinds, kernel, anchors, missing, seed, progress, checkpoint
        As in `screen`.
    method : {"auto", "paper"}
        How covariates are selected, and the defaults of the options below. "auto" cross-fits stacked
        learners over five folds, selects on treatment and outcome, adjusts for the columns
        left out, and clips. "paper" is ψ̂₃.
    pool, threshold, refine, refine_given, smoothed_out
        As in `fit_density`, for each selection.
    treated : label, optional
        The treated level; needed unless the levels are 0/1, no/yes or false/true.
    select : {"treatment", "outcome", "both", "none"}, optional
        Whose covariates the models use. With "both" the propensity uses the treatment's, and each outcome
        model adds its own.
    estimator : {"psi1", "psi2", "psi3", "psi4"}, optional
        A preset of the paper's section 4.2. It fixes `select` and both models, and makes one split and
        trimming to [0.1, 0.9] the defaults.
    propensity_model, outcome_model : {"kernel", "mlp", "stack"} or scikit-learn estimator, optional
        An estimator is cloned, seeded if it has no seed, and given unordered columns as 0/1 columns.
    folds : int, "split", name, Series or array, optional
        A count to cross-fit; "split" to fit on one half and score the other; 1 for no split; or the
        fold of each row.
    repeats : int, default 1
        Draws of the folds. The median is reported, and the spread joins the standard error.
    form : {"aipw", "hajek", "ipw", "regression"}
        The doubly robust score, the same with normalised weights, or one half of it.
    trim, clip : (low, high), optional
        Leave out rows whose propensity lies outside; or move the propensity inside. (0, 1) turns either off.
    winsorize : (low, high), optional
        Quantiles to which each numeric outcome is drawn in.
    level : float, default 0.95
        Of the confidence intervals.
    cluster, weights : name or Series, optional
        Clusters, for robust errors and whole folds; survey weights.
    by : name, Series or list, optional
        Groups for `group_ate`. Several columns are crossed.
    outcome_covariates : name or list, optional
        Always in the outcome models (remark 3.1).
    stabilize : bool, default False
        Make each selection the union of those on its rows and on their two halves (section 5).
    effect : {"ate", "att", "atc", "ato"}
        What the headline, checks, groups, arm means, ratios and plots are about. All four are estimated.
    strata : name or Series, optional
        Survey strata. Cluster labels are read within their stratum.
    frequencies : name or Series, optional
        How many identical rows each row stands for. The result is that of the expanded table.
    propensity : float, name or Series, optional
        The chance of treatment, where it is known by design.
    missing_codes : list or dict, optional
        Values that mean missing: in all columns, or by name or pattern.
    max_rows : int or "all", optional
        Each model learns from at most this many rows, a million by default. All rows are scored.
    time : name or Series, optional
        The order of dependent rows, within `cluster` if both are given. Long stretches stand as clusters.
    control : label, optional
        The level that the others are compared with. With three or more, `ate` gains a dim `contrast`.
    missing_outcomes : {"drop", "weight"}
        Leave rows that lack an outcome to `missing`; or keep them in the population, doubly robustly.

    Returns
    -------
    xarray.Dataset
        `ate`, `att`, `atc` and `ato` by outcome and statistic, each row's part in them, and the selection.
        It holds the values of the columns that were used.

    Notes
    -----
    With propensity m and outcome means g₀ and g₁, the ATE is the mean, weighted by `weight`, of the `score`
    g₁ − g₀ + D(Y − g₁)/m − (1 − D)(Y − g₀)/(1 − m). It is a causal effect only if the columns hold every
    confounder and nothing that the treatment affects. See Mei, Ouyang and Yang, section 3.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> study = distcde.estimate_ate(frame, "y", "d", given="w", folds=2, progress=False)
    >>> estimate, error = study.ate.sel(outcome="y", statistic=["estimate", "std_error"]).values
    >>> bool(abs(estimate - frame.attrs["ate"]) < 3 * error)
    True
    """
    options = locals()
    keeps = one_of("missing_outcomes", missing_outcomes, ["drop", "weight"]) == "weight"

    def estimate(call: Call) -> xr.Dataset:
        (column,) = call.sample.roles["treatment"]
        subjects = call.subjects(
            *code_treatment(column, treated) if control is None else code_arms(column, control, treated)
        )
        start = call.runner, call.sample, subjects, call.design
        settings = call.settings(
            estimator=estimator, missing_outcomes=missing_outcomes, control=subjects.arms[0], treated=None
        )
        if len(subjects.arms) > 2:
            _refuse_for_several_arms(call)
            arms = run_several_arms(*start, call.folds)
            return arms_dataset(arms, settings, call.all_diagnostics(arms.diagnostics))
        study = Study.of(follow(call.runner, learn(*start, arm_nuisances(subjects, call.design), call.folds)))
        effects, about_groups = average_effects(study)
        diagnostics = call.all_diagnostics(study.diagnostics() + notes(about_groups))
        return study_dataset(study, effects, settings | {"treated": subjects.arms[1]}, diagnostics)

    return run_effect(options, estimate, gappy=["outcome"] * keeps)


def _refuse_for_several_arms(call: Call) -> None:
    if call.design.effect != "ate" or call.propensity or call.sample.roles["propensity"]:
        option = "propensity" if call.design.effect == "ate" else "effect"
        raise InputError(
            f"`{option}` describes two arms. Leave it out, or keep the rows of the control and one other arm."
        )


def paper_estimate(
    data: Any, outcome: str, treatment: str, given: Any, estimator: str, seed: int
) -> tuple[Floats, Floats]:
    """The `ate` row and the `weight`s of `estimate_ate(method="paper", estimator=...)`, and nothing else.

    For simulations: describing the whole sample takes several times as long as the estimate.
    """
    design = study_design(Settings(method=PAPER, seed=seed), estimator=estimator)
    with Runner(progress=False) as runner:
        sample = prepare(runner, data, roles={"treatment": treatment, "outcome": outcome, "given": given})
        subjects = read_causal_data(sample, *code_treatment(sample.roles["treatment"][0], None), design)
        ate = AverageEffect("ate", design.form)
        estimation = Estimation.run(
            runner, plan_fitting(sample, subjects, design, ate.nuisances(subjects, design))
        )
    return estimation.statistics(ate)[0], estimation.repeats[0].weights

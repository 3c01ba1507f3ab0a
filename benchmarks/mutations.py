"""Whether the tests in tests/estimands/test_errors_*.py notice a wrong standard error.

python -m benchmarks.mutations [PATTERN]

Each mutation doubles an error or drops a term of a variance, in a temporary copy of the package. It is
killed if an assertion then fails. The exit status is 1 if one survives, crashes the code, or no longer
matches the source exactly once. A mutation takes two or three seconds.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.util import cache_from_source
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Imported once, and inherited by the process of each mutation.
LIBRARIES = ["dask.dataframe", "distributed", "hypothesis", "numba", "pytest", "scipy.stats"]
LIBRARIES += ["sklearn.dummy", "sklearn.linear_model", "sklearn.tree", "xarray"]


@dataclass(frozen=True)
class Mutation:
    """`old` becomes `new` in the module named `module`. `tests` is a `-k` expression."""

    name: str
    module: str
    old: str
    new: str
    tests: str


MUTATIONS = [
    # A row's effect
    Mutation("row: no floor", "outcome_contrasts", "self.floor + (len", "(len", "a_rows_error"),
    Mutation("row: no jackknife factor", "outcome_contrasts", "(len(total) - 1) * ", "", "a_rows_error"),
    Mutation("row: no error of the modifiers", "row_model", " + share * error**2", "", "a_rows_error"),
    Mutation(
        "row: a floor of one error", "outcome_contrasts", "_HIDDEN * sampling", "sampling", "a_rows_shares"
    ),
    # Each estimand's error, doubled
    Mutation(
        "ate, att, atc, ato: doubled",
        "arm_effects",
        "table(self.solve)",
        "table(self.solve).dot(np.diag([1, 2, 1, 1, 1]))",
        "averages and doubleml",
    ),
    Mutation(
        "arm means: doubled",
        "arm_effects",
        "for arm in arms], axis=1)",
        "for arm in arms], axis=1) * [1, 2, 1, 1, 1]",
        "averages and survey",
    ),
    Mutation(
        "risk and odds ratios: doubled",
        "arm_effects",
        "logs[0], influence, influence,",
        "logs[0], influence, 2 * influence,",
        "averages and ratios",
    ),
    Mutation(
        "several arms: doubled",
        "inference",
        "        if len(parts) == 1:\n            return parts[0]\n",
        "        parts = [Estimate(**vars(e) | {'influence': 2 * e.influence}) for e in parts]\n",
        "several_arms and contrasts",
    ),
    Mutation(
        "late: doubled",
        "late",
        "inference.table(_solve)",
        "inference.table(_solve) * [1, 2, 1, 1, 1]",
        "late",
    ),
    Mutation(
        "first stage: doubled",
        "late",
        '"first_stage": first_stage',
        '"first_stage": first_stage * [1, 2, 1, 1, 1]',
        "late and parts",
    ),
    Mutation(
        "Anderson-Rubin: doubled",
        "late",
        "axis=0), inference.critical)",
        "axis=0), 2 * inference.critical)",
        "late and robust",
    ),
    Mutation(
        "arm quantiles: doubled",
        "qte_inversion",
        "[control, treated, both]",
        "[2 * control, 2 * treated, both]",
        "quantiles and difference",
    ),
    Mutation(
        "qte: doubled",
        "qte_inversion",
        "[control, treated, both]",
        "[control, treated, 2 * both]",
        "quantiles and difference",
    ),
    Mutation("cdf: doubled", "qte_inversion", "plain**2 +", "4 * plain**2 +", "quantiles"),
    Mutation("slope: doubled", "dose", "table(_slope)", "table(_slope) * [1, 2, 1, 1, 1]", "doses"),
    Mutation(
        "dose curve: doubled",
        "dose_curve",
        "smooth.coefficients, covariance",
        "smooth.coefficients, 4 * covariance",
        "doses and rise",
    ),
    Mutation(
        "cate, average: doubled",
        "cate_model",
        'tables["ate"] = ate',
        'tables["ate"] = ate * [1, 2, 1, 1, 1]',
        "conditional_effects",
    ),
    Mutation(
        "cate, effect: doubled",
        "effect_model",
        "risk_statistics(value, variance,",
        "risk_statistics(value, 4 * variance,",
        "conditional_effects and modifier",
    ),
    Mutation(
        "cate, no modifier: doubled",
        "cate_model",
        "[[error**2]]",
        "[[4 * error**2]]",
        "conditional_effects and quarters",
    ),
    Mutation(
        "cate, quarters: doubled",
        "cate_model",
        "inference.table(solve)",
        "inference.table(solve) * [1, 2, 1, 1, 1]",
        "conditional_effects and quarters",
    ),
    Mutation(
        "cate, ranking test: doubled",
        "cate_model",
        "terms.sum() /",
        "terms.sum() / 2 /",
        "conditional_effects and test_the_test",
    ),
    Mutation(
        "did: doubled", "panel_averages", "statistics(value, error,", "statistics(value, 2 * error,", "panels"
    ),
    Mutation(
        "did, over event times: doubled",
        "panel_averages",
        "row @ self.influence,",
        "2 * row @ self.influence,",
        "panels",
    ),
    Mutation(
        "did, pre-trends: doubled",
        "panel_averages",
        "** 2 / sizes[kept]",
        "** 2 / sizes[kept] / 4",
        "panels and pretrends",
    ),
    Mutation(
        "groups: doubled",
        "subgroups",
        "table[:, group] = each.table",
        "table[:, group] = each.table * [1, 2, 1, 1, 1]",
        "doses and groups",
    ),
    Mutation(
        "bounds: doubled", "bias_bounds", "strength) * error", "strength) * 2 * error", "averages and bounds"
    ),
    # The score
    Mutation(
        "score: no plug-in term",
        "score",
        "plug_in *= belongs",
        "plug_in = belongs * np.nanmean(plug_in, axis=1, keepdims=True)",
        "averages and doubleml",
    ),
    Mutation(
        "score: no residual term",
        "score",
        "replace(robust, value=plug_in.value, scores=plug_in.scores)",
        "plug_in",
        "averages and halves",
    ),
    Mutation(
        "att: a known denominator",
        "inference",
        "-(value / size)[:, None] * denominator",
        "-value[:, None] * np.ones(len(weights))",
        "averages and doubleml",
    ),
    Mutation(
        "late: a known first stage",
        "late",
        "population=of_treatment.numerator[0]",
        "population=of_treatment.solve().value * of_treatment.population",
        "late",
    ),
    Mutation(
        "slope: a known denominator",
        "inference",
        "-(value / size)[:, None] * denominator",
        "-value[:, None] * np.ones(len(weights))",
        "doses",
    ),
    Mutation(
        "weights: left out",
        "inference",
        "influence *= weights / total",
        "influence /= counted.sum()",
        "averages and survey",
    ),
    Mutation(
        "lost outcomes: not weighted",
        "nuisances",
        "self.observation_weighted(self.y - self.own_means)",
        "(self.observation_weighted(self.y) != 0) * (self.y - self.own_means)",
        "averages and lost",
    ),
    Mutation(
        "ratios: no control term",
        "arm_effects",
        " - slopes[0, :, None] * control.influence",
        "",
        "averages and ratios",
    ),
    Mutation(
        "odds ratio: the risk's slope",
        "arm_effects",
        "1 / (risks * (1 - risks)) if",
        "1 / risks if",
        "averages and ratios",
    ),
    Mutation(
        "Anderson-Rubin: no covariance",
        "late",
        "np.mean(covariances, axis=0)",
        "np.mean(covariances, axis=0) * np.eye(2)",
        "late and robust",
    ),
    # The sampling design
    Mutation(
        "clusters: ignored",
        "sampling",
        "return self.totals(influence), influence[:, :0]",
        "return influence, influence[:, :0]",
        "averages and survey",
    ),
    Mutation("clusters: no G/(G − 1)", "sampling", "count / (count - 1) if", "1.0 if", "averages and survey"),
    Mutation(
        "clusters: no Student's t",
        "sampling",
        "return (self.cluster_count(weights) or 0) - 1",
        "return np.inf",
        "late and parts and clusters",
    ),
    Mutation(
        "jackknife: no leverage",
        "sampling",
        "influence / (1 - shares),",
        "influence,",
        "averages and deleting",
    ),
    Mutation("jackknife: no (G − 1)/G", "sampling", ", 1 / factor", ", 1.0", "averages and deleting"),
    Mutation("strata: not centred", "sampling", "sums * np.sqrt(extra)", "0 * sums", "averages and survey"),
    Mutation("strata: no n/(n − 1)", "sampling", " * np.sqrt(1 + extra)[strata]", "", "averages and survey"),
    Mutation(
        "strata: a lone draw is centred",
        "sampling",
        "sums * np.sqrt(extra)",
        "sums * np.sqrt(extra + (self.draws == 1))",
        "averages and survey",
    ),
    Mutation(
        "strata: covariances not centred",
        "sampling",
        " - centres @ centres.T",
        "",
        "late and robust and strata",
    ),
    Mutation(
        "strata: take no degrees of freedom",
        "sampling",
        " - np.count_nonzero(draws > 1)",
        " - 1",
        "late and parts and strata",
    ),
    Mutation(
        "fixed effects: no inflation", "factors", "1 / max(1 - taken, 0.1)", "1.0", "late and parts and fixed"
    ),
    Mutation(
        "fixed effects: inflated within clusters",
        "factors",
        " * (units > levels)",
        "",
        "averages and within_clusters",
    ),
    Mutation(
        "fixed effects: bounds not inflated",
        "stored_study",
        'errors["inflation"])',
        "1.0)",
        "averages and bounds and fixed",
    ),
    Mutation(
        "fixed effects: did not inflated",
        "panel_cells",
        " * np.sqrt(fitted.inflation)",
        "",
        "panels and fixed",
    ),
    Mutation(
        "repeats: no spread",
        "inference",
        " + (values - centre) ** 2",
        "",
        "several_arms and means and repeats",
    ),
    Mutation(
        "repeats: no spread in Anderson-Rubin",
        "late",
        " + np.outer(gap, gap)",
        "",
        "late and robust and repeats",
    ),
    Mutation(
        "repeats: no spread in quantiles",
        "qte_inversion",
        "+ (critical * (values - centre)[:, :, None]) ** 2",
        "",
        "quantiles and repeats",
    ),
    Mutation(
        "repeats: only the first in did",
        "panel_averages",
        "np.array(values), np.array(variances)",
        "np.array(values[:1]), np.array(variances[:1])",
        "panels and repeats",
    ),
    Mutation(
        "groups: no covariance",
        "subgroups",
        "totals @ totals.T",
        "np.diag(errors**2)",
        "averages and share_clusters",
    ),
    Mutation(
        "groups: no Welch's factor",
        "group_test",
        " / (1 + 2 * (count - 2) * doubt)",
        "",
        "averages and welch",
    ),
    # Few events
    Mutation(
        "few events: Wald's limits",
        "arm_effects",
        "events[pair].min() < MANY / 2",
        "False",
        "several_arms and few_events",
    ),
    Mutation(
        "few events: no correlation",
        "few_events",
        "np.nan_to_num(correlation)",
        "0",
        "averages and few_events",
    ),
    Mutation(
        "few events: a pointwise band",
        "arm_effects",
        "difference(criticals[outcome])",
        "difference(self.inference.critical)",
        "several_arms and few_events",
    ),
    Mutation("few events: late not widened", "late", "** 2 + added)", "** 2)", "late and few_events"),
    # Bands
    Mutation(
        "bands: pointwise",
        "inference",
        "max(float(ndtr(deviate)), (1 + level) / 2)",
        "(1 + level) / 2",
        "several_arms and band",
    ),
    Mutation(
        "bands: no Student's t",
        "inference",
        "(1 + level) / 2), degrees)",
        "(1 + level) / 2), np.inf)",
        "several_arms and band and clusters",
    ),
    Mutation(
        "band of arms: independent",
        "arm_effects",
        "band_critical(each) for",
        "band_critical(np.eye(*each.shape)) for",
        "several_arms and narrow",
    ),
    Mutation(
        "band of cdf: independent",
        "qte_inversion",
        "band_critical(by_repeat[0].influence)",
        "band_critical(np.eye(*by_repeat[0].influence.shape))",
        "quantiles",
    ),
    Mutation(
        "band of qte: pointwise",
        "qte_inversion",
        "limits(joint)",
        "limits(critical)",
        "quantiles and difference",
    ),
    Mutation(
        "band of qte: independent",
        "qte_inversion",
        "band_critical(found[0].influence)",
        "band_critical(np.eye(*found[0].influence.shape))",
        "quantiles and difference",
    ),
    Mutation(
        "band of doses: independent", "dose_curve", "covariances.mean(axis=0)", "identity", "doses and rise"
    ),
    Mutation(
        "band of events: independent",
        "panel_averages",
        "joint_critical(covariance,",
        "joint_critical(np.eye(len(events)),",
        "panels and band",
    ),
    # Quantiles
    Mutation("cdf: no floor", "qte_inversion", "floors = 2 *", "floors = 0 *", "quantiles"),
    Mutation(
        "cdf: no model term",
        "arm_distributions",
        "self._population * modelled",
        "self._population * modelled.mean(axis=1, keepdims=True)",
        "quantiles and efficiency",
    ),
    Mutation(
        "qte: no correlation",
        "qte_inversion",
        " - 2 * self.correlation * treated * control[::-1]",
        "",
        "quantiles and difference",
    ),
    Mutation(
        "qte: heaps cancel",
        "qte_inversion",
        "3 / counted.sum()), 0, 1)",
        "3 / counted.sum()), 1, 1)",
        "quantiles and heaped",
    ),
    Mutation(
        "qte: one end of a heap", "qte_inversion", "sizes.max(axis=0)", "sizes[0]", "quantiles and heaped"
    ),
    # Smoothers
    Mutation("dose curve: no residual term", "dose_curve", "at @ smooth.influence + ", "", "doses and rise"),
    Mutation("dose curve: no averaging term", "dose_curve", " + averaging * shares", "", "doses and rise"),
    Mutation(
        "dose curve: no levels' intercepts",
        "dose_curve",
        "            + added\n            - added @ shares\n",
        "",
        "doses and levels",
    ),
    Mutation(
        "dose curve: no levels' slopes", "dose_curve", "            + varying\n", "", "doses and levels"
    ),
    Mutation(
        "dose curve: no allowance", "dose_curve", " + at @ smooth.allowance @ at.T", "", "doses and straight"
    ),
    Mutation(
        "dose effect: no covariance",
        "dose_curve",
        "turn @ each.covariance @ turn.T",
        "turn * np.diag(each.covariance) @ turn.T",
        "doses and rise",
    ),
    Mutation(
        "smoother: no leverage",
        "additive",
        "1 - np.sum(influence * features, axis=0)",
        "1",
        "conditional_effects and modifier",
    ),
    Mutation("cate: no allowance", "additive", " + self.allowance", "", "conditional_effects and straight"),
    Mutation(
        "cate: no unseen levels' spread",
        "effect_model",
        "variance += self.terms",
        "variance += 0 * self.terms",
        "conditional_effects and unseen",
    ),
    # Panels
    Mutation("did: known cohort shares", "panel_averages", "(sums + of_sizes)", "sums", "panels"),
    Mutation(
        "did: no controls' term",
        "cell_scores",
        "if controls < MANY:",
        "influence = influence * treated\n    if controls < MANY:",
        "panels",
    ),
    Mutation(
        "did: no few controls' factor",
        "cell_scores",
        "1 + 1 / max(controls - 1, 1)",
        "1",
        "panels and few_controls",
    ),
    Mutation(
        "did: no few controls' t",
        "panel_averages",
        "if self._controls < MANY else",
        "if False else",
        "panels and few_controls",
    ),
    Mutation("did: nothing borrowed", "cell_scores", "np.sqrt(hidden /", "np.sqrt(0 /", "panels and small"),
    Mutation("did: too much borrowed", "cell_scores", " - np.sum(shares**2) ** 2", "", "panels and small"),
    Mutation(
        "did: cohorts borrow together",
        "panel_totals",
        " or self.cohort_of[self._done] != self.cohort_of[own.start]",
        "",
        "panels and small",
    ),
    Mutation(
        "did: no clusters",
        "panel_totals",
        'panel.clusters if study.sample.roles["cluster"] else None',
        "None",
        "panels and rs_did",
    ),
    Mutation(
        "did: no strata", "panel_totals", "else None, panel.strata)", "else None, None)", "panels and strata"
    ),
    Mutation(
        "did: independent leads",
        "panel_averages",
        "np.linalg.eigh(covariance)",
        "np.linalg.eigh(np.diag(np.diag(covariance)))",
        "panels and pretrends",
    ),
    Mutation(
        "did: no Hotelling's factor",
        "panel_averages",
        " * (degrees - rank + 1) / (rank * degrees)",
        " / rank",
        "panels and hotelling",
    ),
    Mutation(
        "did: no leverage",
        "calibration",
        "residuals / np.sqrt(1 - leverages)",
        "residuals.copy()",
        "panels and cr2",
    ),
    Mutation(
        "did: no clusters' leverage", "calibration", " + along @ turns / root[rows]", "", "panels and cr2"
    ),
    Mutation("did: no cohort's leverage", "cell_scores", "if not small:", "if False:", "panels and cr2"),
    Mutation(
        "did: no Welch's degrees", "panel_averages", "if self._calibrated:", "if False:", "panels and uneven"
    ),
    Mutation(
        "did: no unseen events",
        "panel_averages",
        "** 2 / 2 * max(",
        "* 0 * max(",
        "panels and no_events",
    ),
    Mutation(
        "did: no allowance",
        "panel_averages",
        "(by_cohort @ by_cohort.T).toarray()",
        "0",
        "panels and thin_overlap",
    ),
    Mutation(
        "did: a known pooled slope", "panel_cells", " + cohorts * variances.ravel()", "", "panels and driver"
    ),
    # Repeated cross-sections
    *(
        Mutation(f"cross-sections: {name}", "section_cells", old, new, f"cross_sections and {tests}")
        for name, old, new, tests in (
            ("no leverage", "fit.influence / np.sqrt(shown)[draws]", "fit.influence", "welchs"),
            ("no groups' leverage", "hidden + np.bincount(draws, by_group)", "hidden", "hat_matrix"),
            ("no penalty's leverage", "if self.penalty.any():", "if False:", "hat_matrix"),
            (
                "no rows' noise borrowed",
                "np.outer(cohort_noise, hidden)",
                "np.outer(0 * noise, hidden)",
                "tiny",
            ),
            ("no shocks borrowed", "shocks * max(hidden, 0)", "shocks * 0", "one_treated"),
            ("shocks hold the rows' noise", "totals**2 - from_rows", "totals**2", "one_treated"),
            ("exact fits have no noise", "variances @ blind", "0 * variances @ blind", "exactly"),
            ("known population", "influence = shares * (effects", "influence = 0 * (effects", "rs_did"),
            ("known representer", "np.outer(variances, of_second) + ", "", "confounder"),
        )
    ),
    # Extrapolation
    Mutation("allowance: no bias", "score", "np.minimum(bias**2,", "np.minimum(0,", "extrapolation"),
    Mutation("allowance: no variance", "score", "variance) + variance", "variance)", "extrapolation"),
    Mutation(
        "allowance: not in ratios", "arm_effects", "influence, allowance)", "influence)", "extrapolation"
    ),
    Mutation("allowance: not of the uptake", "late", "** 2 * of_treatment.allowance", "* 0", "extrapolation"),
    Mutation("allowance: not in Anderson-Rubin", "late", "np.diag(", "0 * np.diag(", "extrapolation"),
    Mutation("allowance: not in bounds", "bias_bounds", " + estimate.allowance", "", "extrapolation"),
    # Bounds under confounding
    Mutation(
        "bounds: a known scale",
        "bias_bounds",
        " + 2 * strength * covariance + strength**2 * of_scale",
        "",
        "averages and bounds",
    ),
    Mutation(
        "bounds: a known σ", "bias_bounds", " + nu2 * (sigma_terms - sigma2)", "", "several_arms and bounds"
    ),
    Mutation("bounds: a known ν", "bias_bounds", "nu_terms - nu2 - ", "- ", "several_arms and bounds"),
    Mutation(
        "bounds: a known population",
        "bias_bounds",
        " - 2 * nu2 * (belongs / size - 1)",
        "",
        "doses and bounds",
    ),
    # Instruments and survival
    Mutation(
        "iv: textbook error doubled",
        "iv",
        "return inference.table(_textbook_slope)",
        "return inference.table(_textbook_slope) * [1, 2, 1, 1, 1]",
        "instruments and textbook",
    ),
    Mutation(
        "iv: no part in the others' fits",
        "instruments",
        "self.leverages), allowance=allowance)",
        "self.leverages))",
        "instruments and default",
    ),
    Mutation(
        "iv: no leverage in the slope",
        "instruments",
        "_unshrunk(found.influence, self.leverages)",
        "found.influence",
        "instruments and default",
    ),
    Mutation(
        "iv: robust interval without the others' fits",
        "instruments",
        "sampled + self._shared_variance(pair)",
        "sampled",
        "instruments and default",
    ),
    Mutation(
        "iv: normal in place of Student's t",
        "iv",
        "min(inference.degrees, _moments(inference.repeats[0]).degrees)",
        "inference.degrees",
        "instruments and default",
    ),
    Mutation(
        "iv: first stage without leverage",
        "instruments",
        "_unshrunk(self.basis * (self.weights * left), leverages)",
        "self.basis * (self.weights * left)",
        "instruments and first_stage",
    ),
    Mutation(
        "survival: no weights for censoring",
        "hazards",
        "residuals / (survival * uncensored), axis=1",
        "residuals / survival, axis=1",
        "survival",
    ),
    Mutation(
        "survival: no calibration",
        "hazards",
        "gaps @ self._to_targets)",
        "0 * gaps @ self._to_targets)",
        "survival",
    ),
    Mutation(
        "survival: no timing within a cell",
        "hazards",
        "in_time * timing / kept",
        "0 * in_time * timing / kept",
        "survival",
    ),
    Mutation(
        "survival: band is pointwise",
        "survival_curves",
        "np.repeat(joint, count, axis=1)",
        "np.full((3, 2 * count), inference.critical)",
        "survival",
    ),
]


class FirstFailure:
    """A pytest plugin. Only a failed assertion shows that a number was checked."""

    verdict, test = "survived", ""

    def pytest_exception_interact(self, node, call):
        self.verdict = "killed" if call.excinfo.errisinstance(AssertionError) else "crashed"
        self.test = node.name


def run_tests(folder, expression):
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    failure = FirstFailure()
    options = ["-x", "--tb=no", "-p", "no:cacheprovider", "-k", expression]
    with contextlib.redirect_stdout(io.StringIO()):
        status = pytest.main(
            [*map(str, sorted(folder.glob("tests/estimands/test_errors_*"))), *options], [failure]
        )
    if not Path(sys.modules["distcde"].__file__).is_relative_to(folder):
        raise RuntimeError("The tests imported another distcde than the copy.")
    if status == pytest.ExitCode.NO_TESTS_COLLECTED:
        return "no tests", expression
    return failure.verdict, failure.test


def rewrite(path, text):
    path.write_text(text)
    # Python would not notice an edit that keeps the file's size within the same second.
    Path(cache_from_source(path)).unlink(missing_ok=True)


def judge(mutation, folder, pool):
    paths = list(folder.glob(f"distcde/**/{mutation.module}.py"))
    source = paths[0].read_text() if len(paths) == 1 else ""
    if source.count(mutation.old) != 1:
        return "no match", mutation.module
    rewrite(paths[0], source.replace(mutation.old, mutation.new))
    try:
        return pool.submit(run_tests, folder, mutation.tests).result()
    finally:
        rewrite(paths[0], source)


def copy_project(folder):
    """Numba's cache comes too, and stays valid because the files keep their times."""
    shutil.copytree(ROOT / "distcde", folder / "distcde")
    shutil.copytree(ROOT / "tests/estimands", folder / "tests/estimands", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "pyproject.toml", folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only the mutations whose names match")
    pattern = parser.parse_args().pattern
    chosen = [each for each in MUTATIONS if re.search(pattern, each.name)]
    if not chosen:
        parser.error(f"no mutation's name matches {pattern!r}")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        copy_project(folder := Path(name).resolve())
        every_test = " or ".join({f"({each.tests})" for each in chosen})
        verdict, test = pool.submit(run_tests, folder, every_test).result()
        if verdict != "survived":
            sys.exit(f"The tests fail before any mutation: {test}")
        print("| Mutation | Verdict | By |\n|---|---|---|")
        killed = 0
        for mutation in chosen:
            verdict, test = judge(mutation, folder, pool)
            killed += verdict == "killed"
            print(f"| {mutation.name} | {verdict} | {test} |", flush=True)
    print(f"\n{killed} of {len(chosen)} killed")
    sys.exit(int(killed < len(chosen)))


if __name__ == "__main__":
    main()

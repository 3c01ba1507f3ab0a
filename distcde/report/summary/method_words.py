"""How an effect was estimated, in sentences."""

from distcde.report.summary import words
from distcde.report.summary.covariates import Record

_FORMS = {
    "aipw": "doubly robust (AIPW)",
    "hajek": "doubly robust, with normalised (Hájek) weights",
    "ipw": "inverse probability weighting",
    "regression": "outcome regression",
}
_SELECTIONS = {
    "both": "Covariates are selected on the treatment and on the outcome",
    "treatment": "Covariates are selected on the treatment",
    "outcome": "Covariates are selected on the outcome",
    "none": "The models use every covariate",
}


def span(bounds: list[float]) -> str:
    return f"[{bounds[0]:.3g}, {bounds[1]:.3g}]"


def method_sentences(settings: Record, diagnostics: Record) -> list[str]:
    counts, known = diagnostics["counts"], settings["propensity"] is not None
    split = f"cross-fitted over {counts['folds']} folds"
    where = " within each training fold"
    if diagnostics.get("selected_once"):
        where += ", or once where the rows are too many to overfit"
    if settings["folds"] == "split":
        split = f"fitted on one half and scored on the other {counts['scored']:,} rows"
        where = " in the first half"
    elif counts["folds"] == 1:
        split, where = "fitted and scored on the same rows", ""
    if settings["repeats"] > 1:
        split += f", as the median of {settings['repeats']} repeats"
    select = "outcome" if known and settings["select"] != "none" else settings["select"]
    preset = f", estimator {settings['estimator']}" if settings.get("estimator") else ""
    sentences = [
        f"Method {settings['method']}{preset}: {_FORMS[settings['form']]}, {split}.",
        f"{_SELECTIONS[select]}{'' if select == 'none' else where}.",
        f"The propensity is known: {words.name(settings['propensity'])}."
        if known
        else f"Propensity model: {settings['propensity_model']}.",
        f"Outcome models: {settings['outcome_model']}.",
        f"Seed: {settings['seed']}.",
    ]
    if settings["debias"] is False:
        sentences.append("It is the textbook estimator, with no correction for what the models miss.")
    if settings.get("winsorize"):
        sentences.append(f"Numeric outcomes are winsorised at the quantiles {span(settings['winsorize'])}.")
    if absorbed := diagnostics.get("fixed_effects"):
        lost = (
            f"; {counts['in_one_arm_levels']:,} rows in levels with one arm are left out"
            if counts["in_one_arm_levels"]
            else ""
        )
        sentences.append(f"Each level of {words.listed(absorbed)} has a fixed effect{lost}.")
    if settings.get("missing_outcomes") == "weight":
        sentences.append(
            "Rows that lack an outcome stay in the population: like rows that have it stand for them."
        )
    if diagnostics.get("components"):
        sentences.append(
            f"The models use {words.counted(diagnostics['components'], 'principal component')} of the "
            "candidates."
        )
    if counts["clusters"]:
        even = counts.get("effective_clusters") or counts["clusters"]
        uneven = f", which count as {even:,.1f} equal ones" if even < 0.9 * counts["clusters"] else ""
        groups = f"clusters of {words.name(settings['cluster'])}"
        if settings["time"] is not None and "unit" not in settings:
            groups = f"stretches of {words.name(settings['time'])}"
        sentences.append(f"Errors are robust to {counts['clusters']:,} {groups}{uneven}.")
    if diagnostics.get("treated_by_cluster"):
        sentences.append(
            "Whole clusters were treated, so the treatment's selection and model use their means."
        )
    if settings["strata"] is not None:
        sentences.append(f"Errors allow for {counts['strata']:,} strata of {words.name(settings['strata'])}.")
    if settings["frequencies"] is not None:
        sentences.append(
            f"Each row of the table counts as often as {words.name(settings['frequencies'])} says."
        )
    if settings["weights"] is not None:
        sentences.append(f"Rows are weighted by {words.name(settings['weights'])}.")
    return [" ".join(sentences)]

"""What is odd in the values of a table. Each finding gives the column, the harm and the remedy."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.roles import REGRESSORS
from distcde.data.sample import Sample
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, HARMFUL_BIAS, Amendment, Diagnostic
from distcde.effects.numerics import oddities
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.limits import DISCOVERY_RATE, MANY


def row_numbers(columns: Iterable[Column]) -> list[Column]:
    numeric = (each for each in columns if each.kind != Kind.UNORDERED and not each.encoding.dates)
    return [each for each in numeric if oddities.numbers_rows(each.values)]


def sorted_outcome(row_number: Column, data: CausalData) -> Column | None:
    """The outcome by which the rows were sorted before they got these numbers, if there is one."""
    for outcome, seen in zip(data.outcomes, data.seen, strict=True):
        if oddities.is_sorted_along(outcome.values[seen], row_number.values[seen]):
            return outcome
    return None


def check_row_number(column: Column, data: CausalData, sample: Sample) -> Diagnostic:
    """Of one that the models use. Unless an outcome is sorted along it, it may be a time that confounds."""
    name = column.name
    message = (
        f"Column {name!r} seems only to number the rows, yet the models use it, as happens if they were "
        "sorted by the outcome or the treatment. Adjusting for it can then remove the effect itself. Unless "
        f"it is a real covariate, such as a time, leave it out with exclude=[{name!r}]."
    )
    outcome = sorted_outcome(column, data)
    named = [each.name for role in REGRESSORS for each in sample.roles[role]]
    if outcome is None or name in named:
        return Diagnostic("row_number", message)
    report = (
        f"Column {name!r} was left out: it numbers rows that were sorted by {outcome.name!r}, so adjusting "
        "for it would remove the effect itself. To keep it, name it in `given`."
    )
    return Diagnostic("row_number", message, Amendment("exclude", name, report))


def check_codes(columns: Sequence[Column]) -> list[Diagnostic]:
    diagnostics = []
    for column in columns:
        if column.encoding.levels is None and (codes := oddities.missing_codes(column.values)):
            spelt = [int(code) if code.is_integer() else code for code in codes]
            count = np.isin(column.values.astype(np.float32), np.array(codes, np.float32)).sum()
            message = (
                f"Column {column.name!r} holds {' or '.join(map(str, spelt))} in {count:,} rows, far from "
                "its other values. If that stands for a missing value, it distorts the effect: say so with "
                f'missing_codes={{{column.name!r}: {spelt}}} and missing="drop". If it is a real value, '
                f"say missing_codes={{{column.name!r}: []}}."
            )
            diagnostics.append(Diagnostic("missing_code", message, refuses=True, column=column.name))
    return diagnostics


def check_known_propensity(
    data: CausalData, used: Sequence[Column], dropped_for: Collection[str]
) -> list[Diagnostic]:
    """If it is right, neither it nor any covariate predicts what it leaves of the treatment."""
    if (known := data.known_propensity) is None:
        return []
    residual = np.where(data.weights > 0, data.treated - known, 0.0)
    predictors = {"": np.ones(len(known))}
    for column in used:
        if column.kind != Kind.UNORDERED:
            predictors[f" along {column.name!r}"] = column.values - column.values.mean()
    if np.ptp(known):
        predictors[" along the propensity"] = known - known.mean()
    terms = np.array(list(predictors.values())) * residual
    totals = Sampling(data.clusters).totals(terms)
    z = np.abs(terms.sum(axis=1)) / np.maximum(np.linalg.norm(totals, axis=1), 1e-300)
    if z.max() <= -ndtri(FALSE_ALARMS / 2 / len(z)):
        return []
    message = (
        "The treatment does not follow the `propensity` that was given: its share "
        f"differs{list(predictors)[z.argmax()]} (z = {z.max():.1f}; {data.treated.mean():.1%} are treated, "
        f"and {known.mean():.1%} should be). "
    )
    if dropped_for:
        message += (
            f"If it was right for all rows, the treatment affects which of them have "
            f"{listing(list(dropped_for))}, and the arms that are left may differ in more than their "
            "treatment. Otherwise correct it."
        )
    else:
        message += (
            "The estimate then rests on the outcome models alone. Correct it, or leave it out to have it "
            "learnt."
        )
    return [Diagnostic("wrong_propensity", message)]


def check_imputed(
    sample: Sample, data: CausalData, used: Sequence[Column], ate: Estimate, weights: Floats, errors: Floats
) -> list[Diagnostic]:
    """A stand-in for a missing confounder adjusts for nothing, so its rows show another effect."""
    imputed = {
        each.name: each.values == each.encoding.fill
        for each in used
        if str(each.name) in sample.notes["imputed"]
    }
    # A column that is mostly missing leaves too few complete rows to compare with.
    imputed = {name: rows for name, rows in imputed.items() if rows.mean() < 0.5}
    rows = np.logical_or.reduce([np.zeros(sample.n, dtype=bool), *imputed.values()])
    share = np.average(rows, weights=weights)
    if data.known_propensity is not None or np.bincount(rows[weights > 0], minlength=2).min() < MANY:
        return []
    # The influences of a part sum to its share of the weight, times how far its effect is from the whole's.
    bias = ate.influence[:, rows].sum(axis=1) / (1 - share)
    spread = np.linalg.norm(ate.influence * np.where(rows, 1, share / (1 - share)), axis=1)
    # An imputed confounder is likely to do harm, so the conventional level is evidence enough.
    significant = np.abs(bias) > -ndtri(DISCOVERY_RATE / 2) * spread
    harmed = significant & (np.abs(bias) > HARMFUL_BIAS * errors)
    if not harmed.any():
        return []
    at = int(harmed.argmax())
    message = (
        f"Imputing {listing(list(imputed))} leaves {rows.sum():,} rows unadjusted for it, and they show "
        f"another effect on {data.outcomes[at].name!r}: without them the "
        f"{'slope' if data.dosed else 'ATE'} would be about {abs(bias[at]):.2g} "
        f"{'lower' if bias[at] > 0 else 'higher'}. If the treatment depended on the missing values, that is "
        'bias: use missing="drop".'
    )
    return [Diagnostic("imputed_confounder", message)]

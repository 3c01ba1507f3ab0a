"""What is odd in the values of a table. Each finding gives the column, the harm and the remedy."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column, Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics import oddities
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats, Kind

_NOTABLE_COPIES = 0.08
_FALSE_ALARMS, _PROPENSITY_ALARM = 0.005, 3.5
# An imputed confounder is likely to do harm, so less evidence will do, of this many standard errors of bias.
_FEWEST_IMPUTED, _IMPUTED_ALARM, _HARM = 20, 2.0, 0.7


def check_values(
    sample: Sample, data: CausalData, used: Sequence[Column], seed: int
) -> tuple[list[Diagnostic], list[Name]]:
    """Missing-value codes, row numbers and repeated rows. Also gives the columns that number the rows."""
    numeric = [each for each in used if each.kind != Kind.UNORDERED and not each.encoding.dates]
    numbering = [each for each in numeric if oddities.numbers_rows(each.values)]
    diagnostics = [
        Diagnostic(
            "row_number",
            f"Column {each.name!r} seems only to number the rows, yet the models use it, as happens if they "
            "were sorted by the outcome or the treatment. Adjusting for it can then remove the effect "
            f"itself. Unless it is a real covariate, leave it out with exclude=[{each.name!r}].",
        )
        for each in numbering
    ]
    diagnostics += check_codes([*data.outcomes, *numeric, *sample.roles["weights"]])
    if not sample.roles["frequencies"]:
        covariates = [each.values for each in used if each not in numbering]
        surplus = oddities.surplus_copies(covariates, [data.treatment.values, *data.y], data.clusters, seed)
        if surplus >= max(_NOTABLE_COPIES * sample.n, 10):
            message = (
                f"At least {surplus:,} of {sample.n:,} rows repeat another in the treatment, "
                f"{data.outcomes[0].name!r} and every column in use, beyond what chance explains. "
                "Copies count as new evidence and leak between folds, so the interval is too short. Remove "
                "accidental duplicates, or name what they share with `cluster`."
            )
            diagnostics.append(Diagnostic("repeated_rows", message))
    return diagnostics, [each.name for each in numbering]


def check_codes(columns: Sequence[Column]) -> list[Diagnostic]:
    diagnostics = []
    for column in columns:
        if column.encoding.levels is None and (codes := oddities.missing_codes(column.values)):
            spelt = [int(code) if code.is_integer() else code for code in codes]
            message = (
                f"Column {column.name!r} holds {' or '.join(map(str, spelt))} in "
                f"{np.isin(column.values.astype(np.float32), np.array(codes, np.float32)).sum():,} rows, "
                "far from its other values. If that stands for a missing value, it distorts the effect: "
                "say so with "
                f'missing_codes={{{column.name!r}: {spelt}}} and missing="drop".'
            )
            diagnostics.append(Diagnostic("missing_code", message))
    return diagnostics


def check_known_propensity(
    data: CausalData, used: Sequence[Column], dropped_for: Collection[str]
) -> list[Diagnostic]:
    """If it is right, neither it nor any covariate predicts what it leaves of the treatment."""
    if (known := data.known_propensity) is None:
        return []
    left, weighted = data.treated - known, data.weights > 0
    lines = {"": np.ones(len(known))} | {
        f" along {each.name!r}": each.values - each.values.mean()
        for each in used
        if each.kind != Kind.UNORDERED
    }
    lines |= {" along the propensity": known - known.mean()} if np.ptp(known) else {}
    terms = np.array(list(lines.values())) * left * weighted
    totals = Sampling(data.clusters).totals(terms)
    z = np.abs(terms.sum(axis=1)) / np.maximum(np.linalg.norm(totals, axis=1), 1e-300)
    if z.max() <= max(_PROPENSITY_ALARM, -ndtri(_FALSE_ALARMS / 2 / len(z))):
        return []
    message = (
        "The treatment does not follow the `propensity` that was given: its share "
        f"differs{list(lines)[z.argmax()]} (z = {z.max():.1f}; {data.treated.mean():.1%} are treated, "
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
    if (
        data.known_propensity is not None
        or np.bincount(rows[weights > 0], minlength=2).min() < _FEWEST_IMPUTED
    ):
        return []
    # The influences of a part sum to its share of the weight, times how far its effect is from the whole's.
    bias = ate.influence[:, rows].sum(axis=1) / (1 - share)
    spread = np.linalg.norm(ate.influence * np.where(rows, 1, share / (1 - share)), axis=1)
    harmed = np.abs(bias) > np.maximum(_IMPUTED_ALARM * spread, _HARM * errors)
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

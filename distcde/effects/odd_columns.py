"""One pass that names what is odd in a table: each finding gives the column, the harm and the remedy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from distcde.data.column import Column, Name
from distcde.data.sample import Sample
from distcde.data.sweeps import Load, Sweep, follow, one
from distcde.effects.factors import Factors
from distcde.effects.numerics import oddities
from distcde.effects.numerics.arm_scores import ArmFit, without_covariates
from distcde.effects.numerics.levels import confounding_by_levels, design_effect, level_codes, level_effects
from distcde.effects.numerics.second_order import residual_rows
from distcde.effects.subjects import Subjects
from distcde.effects.threats import Threat
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import Cost
from distcde.kernels.kinds import Floats, Ints, Kind

_NOTABLE_COPIES = 0.08
_FEWEST_CODES, _MOST_SUSPECTS = 11, 2000
# Each test of a grouping may raise a false alarm this often, and must find this many standard errors of bias.
_FALSE_ALARMS, _HARM = 0.005, 0.7
_SHARED_TREATMENT, _NOTABLE_DESIGN_EFFECT = 0.8, 1.5
_PROPENSITY_ALARM = 3.5


def check_values(
    sample: Sample, subjects: Subjects, used: Sequence[Column], seed: int
) -> tuple[list[Threat], list[Name]]:
    """Missing-value codes, row numbers and repeated rows. Also gives the columns that number the rows."""
    numeric = [each for each in used if each.kind != Kind.UNORDERED and not each.encoding.dates]
    numbering = [each for each in numeric if oddities.numbers_rows(each.values)]
    threats = [
        Threat(
            "row_number",
            f"Column {each.name!r} seems only to number the rows, yet the models use it, as happens if they "
            "were sorted by the outcome or the treatment. Adjusting for it can then remove the effect "
            f"itself. Unless it is a real covariate, leave it out with exclude=[{each.name!r}].",
        )
        for each in numbering
    ]
    for column in (*subjects.outcomes, *numeric, *sample.roles["weights"]):
        if column.encoding.levels is None and (codes := oddities.missing_codes(column.values)):
            spelt = [int(code) if code.is_integer() else code for code in codes]
            message = (
                f"Column {column.name!r} holds {' or '.join(map(str, spelt))} in "
                f"{np.isin(column.values.astype(np.float32), np.array(codes, np.float32)).sum():,} rows, "
                "far from its other values. If that stands for a missing value, it distorts the effect: "
                "say so with "
                f'missing_codes={{{column.name!r}: {spelt}}} and missing="impute".'
            )
            threats.append(Threat("missing_code", message))
    if not sample.roles["frequencies"]:
        covariates = np.reshape([each.values for each in used if each not in numbering], (-1, sample.n))
        surplus = oddities.surplus_copies(
            covariates, [subjects.treatment.values, *subjects.y], subjects.clusters, seed
        )
        if surplus >= max(_NOTABLE_COPIES * sample.n, 10):
            message = (
                f"At least {surplus:,} of {sample.n:,} rows repeat another in the treatment, "
                f"{subjects.outcomes[0].name!r} and every column in use, beyond what chance explains. "
                "Copies count as new evidence and leak between folds, so the interval is too short. Remove "
                "accidental duplicates, or name what they share with `cluster`."
            )
            threats.append(Threat("repeated_rows", message))
    return threats, [each.name for each in numbering]


def check_known_propensity(subjects: Subjects, used: Sequence[Column]) -> list[Threat]:
    """If it is right, neither it nor any covariate predicts what it leaves of the treatment."""
    if (known := subjects.known_propensity) is None:
        return []
    left, weighted = subjects.treated - known, subjects.weights > 0
    lines = {"": np.ones(len(known))} | {
        f" along {each.name!r}": each.values - each.values.mean()
        for each in used
        if each.kind != Kind.UNORDERED
    }
    lines |= {" along the propensity": known - known.mean()} if np.ptp(known) else {}
    terms = np.array(list(lines.values())) * left * weighted
    totals = (
        terms
        if subjects.clusters is None
        else np.array([np.bincount(subjects.clusters, row) for row in terms])
    )
    z = np.abs(terms.sum(axis=1)) / np.maximum(np.linalg.norm(totals, axis=1), 1e-300)
    if z.max() <= max(_PROPENSITY_ALARM, -ndtri(_FALSE_ALARMS / 2 / len(z))):
        return []
    message = (
        "The treatment does not follow the `propensity` that was given: its share "
        f"differs{list(lines)[z.argmax()]} (z = {z.max():.1f}; {subjects.treated.mean():.1%} are treated, "
        f"and {known.mean():.1%} should be). The estimate then rests on the outcome models alone. Correct "
        "it, or leave it out to have it learnt."
    )
    return [Threat("wrong_propensity", message)]


@dataclass(frozen=True, eq=False)
class _Residuals:
    """On the scored rows. `left` is `residual_rows`; `raw` is the same with no covariate."""

    rows: Ints
    left: Floats
    raw: Floats
    weights: Floats
    clusters: Ints | None

    def test(self, values: Floats | Ints, fewest: int) -> Floats:
        """For each outcome: z and size of the confounding by these levels, and their design effect."""
        codes, found = level_codes(values[self.rows]), np.zeros((3, len(self.left) - 1))
        if not fewest <= codes.max() + 1 <= 0.9 * len(codes):
            return found
        if level_effects(self.raw[0], codes)[1] < _SHARED_TREATMENT:
            found[:2] = confounding_by_levels(self.left[0], self.left[1:], self.weights, codes, self.clusters)
        elif self.clusters is None:
            found[2] = design_effect(self.weights * self.raw[0] * self.raw[1:], codes)
        return found


def _test_block(load: Load, _kinds: Ints, residuals: _Residuals) -> Floats:
    return np.array([residuals.test(values, _FEWEST_CODES) for values in load()])


def check_groupings(
    runner: Runner,
    sample: Sample,
    subjects: Subjects,
    factors: Factors,
    fit: ArmFit,
    errors: Floats,
    used: Sequence[Column],
) -> list[Threat]:
    """Groups of rows that confound or cluster, and that no model knew as such. `errors` are the effects'."""
    rows = np.flatnonzero(fit.weights > 0)
    raw = residual_rows(without_covariates(fit.treated, fit.y, fit.weights))
    parts = (
        rows,
        residual_rows(fit)[:, rows],
        raw[:, rows],
        fit.weights[rows],
        None if subjects.clusters is None else subjects.clusters[rows],
    )
    residuals, threats = _Residuals(*parts), []

    def judge(name: Name, found: Floats, tests: int, kind: str, cause: str, remedy: str) -> None:
        z, bias, design = found
        if (design > _NOTABLE_DESIGN_EFFECT).any():
            message = (
                f"Rows that share a value of {name!r} nearly always share the treatment, and their outcomes "
                "are alike too. As independent rows they give an interval about "
                f"{np.sqrt(design.max()):.1f} times too short. If whole groups were treated together, say "
                f"so with cluster={name!r}."
            )
            threats.append(Threat("undeclared_clusters", message))
        harmed = (z > -ndtri(_FALSE_ALARMS / 2 / tests)) & (np.abs(bias) > _HARM * errors)
        if harmed.any() and subjects.known_propensity is None:
            at = int(np.argmax(z * harmed))
            message = (
                f"Column {name!r} {cause}. Its levels confound the effect on "
                f"{subjects.outcomes[at].name!r}, which would be about {abs(bias[at]):.2g} "
                f"{'lower' if bias[at] > 0 else 'higher'} within them. {remedy}."
            )
            threats.append(Threat(kind, message))

    adjusted = {each.name for each in factors.absorbed + factors.unseen} | {
        each.name for each in used if each.kind == Kind.UNORDERED
    }
    for role, codes in (("cluster", subjects.clusters), ("strata", subjects.strata)):
        if codes is not None and (name := sample.roles[role][0].name) not in adjusted:
            cause, remedy = (
                f"is in `{role}`, which adjusts for nothing",
                f"To adjust for it, add given=[{name!r}]",
            )
            judge(name, residuals.test(codes, 4), 1, "unadjusted_factor", cause, remedy)

    held = [each for each in (*sample.roles["given"], *used, *factors.others) if each.name not in adjusted]
    found = {
        each.name: (each.kind, residuals.test(each.values, _FEWEST_CODES))
        for each in {c.name: c for c in held}.values()
    }
    suspects = _suspects(sample, {*found, *adjusted})
    cost = Cost(1e-7 * sample.n * len(suspects), 24 * sample.working_rows, 100 * sample.n)
    for block, (tests,) in follow(
        runner, one(Sweep("odd-columns", sample, suspects, _test_block, cost, (_Residuals, *parts)))
    ):
        found |= {sample.names[at]: (sample.kinds[at], each) for at, each in zip(block, tests, strict=True)}
    found = {name: each for name, each in found.items() if each[1].any()}
    for name, (kind, tests) in found.items():
        if kind == Kind.UNORDERED:
            judge(
                name,
                tests,
                len(found),
                "unadjusted_factor",
                "is not adjusted for",
                f"To give it fixed effects, use the default method and learners, with given=[{name!r}]",
            )
        else:
            remedy = f'If it holds codes, say so with kinds={{{name!r}: "unordered"}}'
            judge(
                name,
                tests,
                len(found),
                "codes_as_numbers",
                "was read as a quantity, but acts like a factor",
                remedy,
            )
    # Columns that describe the same groups would each say the same.
    return list({threat.kind: threat for threat in reversed(threats)}.values())


def _suspects(sample: Sample, seen: set[Any]) -> Ints:
    """Candidates whose values may name groups: whole numbers, and factors that were set aside."""
    usable = np.isin(np.arange(len(sample.names)), sample.usable)
    codes = sample.whole_numbers & usable & (sample.kinds == Kind.CONTINUOUS)
    aside = ~usable & (sample.kinds == Kind.UNORDERED) & (sample.distinct <= 0.9 * sample.n)
    wanted = np.flatnonzero((codes | aside) & (sample.distinct >= _FEWEST_CODES))
    return np.array([at for at in wanted[:_MOST_SUSPECTS] if sample.names[at] not in seen], dtype=np.int64)

"""What can make a study mislead, in the order in which a reader should hear of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from distcde.data.column import Name
from distcde.kernels.kinds import Ints

# Most diagnostics ask two things: whether the evidence is beyond chance, and whether the harm is large.
# The chance that a diagnostic fires on sound data. A study has about ten, so one in twenty has a false alarm.
FALSE_ALARMS = 0.005
# In standard errors. A bias of this size doubles the misses of a 95% interval, which then covers 89%.
HARMFUL_BIAS = 0.7
# A share of the rows that is too large to pass over. If their effect were off by one standard deviation of
# the outcome, that would be a harmful bias from about a thousand rows on.
NOTABLE_SHARE = 0.05

# Causes come before their symptoms, and bias before intervals that are too short. Kinds are saved.
KINDS = (
    "censoring",
    "near_copy",
    "row_number",
    "missing_code",
    "repeated_rows",
    "panel",
    "undeclared_clusters",
    "determined_treatment",
    "unadjusted_factor",
    "codes_as_numbers",
    "wrong_propensity",
    "weak_instrument",
    "overidentification",
    "passing_shocks",
    "changed_composition",
    "pretrends",
    "overlap",
    "follow_up",
    "leftover_confounding",
    "imputed_confounder",
    "one_arm_levels",
    "few_clusters",
    "few_events",
    "few_rows",
    "dominant_row",
    "corrected",
    "note",
)
# What follows from a diagnostic is no further fault. A model that has learnt copied rows or whole clusters by
# heart, for one, sees no overlap.
_SYMPTOMS = {
    "repeated_rows": {"undeclared_clusters", "overlap"},
    "undeclared_clusters": {"overlap"},
    "determined_treatment": {"overlap"},
    "passing_shocks": {"pretrends"},
    "overlap": {"dominant_row"},
}


@dataclass(frozen=True, eq=False)
class Amendment:
    """The change to a call that removes a fault, and the `report` of it for the reader.

    `column` is added to `option`, which is "exclude", "kinds" or "given". For "cluster" and "time" it names a
    new column, whose `values` are one for each row of the table.
    """

    option: str
    column: Name
    report: str
    values: Ints | None = None


@dataclass(frozen=True)
class Diagnostic:
    """A fault. With `debias`, its `amendment` is made, and one that `refuses` ends the call.

    Those that refuse are the ones that only the user can settle. `column` is the one that it is about.
    """

    kind: str
    message: str
    amendment: Amendment | None = field(default=None, compare=False)
    refuses: bool = False
    column: Name | None = None


def notes(messages: Iterable[str]) -> list[Diagnostic]:
    """Things to know that cast no doubt on the answer."""
    return [Diagnostic("note", message) for message in messages]


def worst_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    distinct = dict.fromkeys(diagnostics)
    explained = {kind for diagnostic in distinct for kind in _SYMPTOMS.get(diagnostic.kind, ())}
    return sorted(
        (each for each in distinct if each.kind not in explained),
        key=lambda diagnostic: KINDS.index(diagnostic.kind),
    )

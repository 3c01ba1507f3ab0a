"""Each option, declared once. Signatures, docstrings, flags and saved settings are all made from these.

It imports nothing heavy, so that the command line can.
"""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Option:
    """
    Attributes
    ----------
    type, meaning
        The two parts of its entry in a docstring. The meaning is also its flag's help.
    flag
        How the command line reads it: a key of `cli.option_flags.FORMS`; None for no flag of its own.
    choices, check
        The words that it may be; or a function of its name and value, which gives the value as it is used.
    role
        It names columns: "one", or a "list".
    saved, before
        Whether a result's settings hold it, and what a file from before that is taken to mean.
    """

    name: str
    default: Any
    type: str
    meaning: str
    flag: str | None
    choices: tuple[str, ...] = ()
    check: Callable[[str, Any], Any] | None = None
    role: str | None = None
    positional: bool = False
    saved: bool = True
    before: Any = None


def choice(name: str, default: str | None, choices: str, meaning: str, **more: Any) -> Option:
    words = tuple(choices.split())
    return Option(
        name, default, "{" + ", ".join(f'"{each}"' for each in words) + "}", meaning, "choice", words, **more
    )


def column(name: str, meaning: str, default: Any = None, **more: Any) -> Option:
    return Option(name, default, "name or Series", meaning, "column", role="one", **more)


def columns(name: str, meaning: str, default: Any = (), **more: Any) -> Option:
    return Option(name, default, "name, Series or list of them", meaning, "columns", role="list", **more)


def bounds(name: str, meaning: str) -> Option:
    return Option(name, None, "(low, high)", meaning, "pair")


def signature_of(options: Sequence[Option]) -> inspect.Signature:
    kinds = {True: inspect.Parameter.POSITIONAL_OR_KEYWORD, False: inspect.Parameter.KEYWORD_ONLY}
    parameters = [
        inspect.Parameter(each.name, kinds[each.positional], default=each.default) for each in options
    ]
    return inspect.Signature(sorted(parameters, key=lambda each: each.kind))


def with_parameters(docstring: str, options: Sequence[Option]) -> str:
    """The docstring, with a section that lists the options before its Returns."""
    lines, by_name = ["Parameters", "----------"], {each.name: each for each in options}
    for option in map(by_name.__getitem__, signature_of(options).parameters):
        default = ", optional" if option.default in (None, ()) else f", default {option.default!r}"
        lines.append(f"{option.name} : {option.type}{'' if option.default is REQUIRED else default}")
        lines += textwrap.wrap(option.meaning, 100, initial_indent="    ", subsequent_indent="    ")
    return inspect.cleandoc(docstring).replace("Returns\n", "\n".join([*lines, "", "Returns\n"]), 1)


DATA = Option(
    "data", REQUIRED, "table or path", "Any input that `screen` takes.", None, positional=True, saved=False
)

# Which table, and which of its columns and rows.
READING = (
    Option("join", None, "table, path or list of them", "Other tables, whose columns join by key.", None),
    Option("on", None, "name, list or dict", "The key of `join`; by default the row labels.", None),
    columns(
        "given", "W: columns that are always adjusted for. A factor with small levels gets fixed effects."
    ),
    Option(
        "covariates",
        None,
        "name, pattern or list",
        "The candidates, or a pattern such as 'gene_*'; by default every column with no other role.",
        "columns",
    ),
    Option("exclude", (), "name, pattern or list", "Columns that are not candidates.", "columns"),
    Option("kinds", None, "dict", "Continuous, ordered or unordered, for a column or pattern.", "kinds"),
    choice("missing", "raise", "raise drop impute", "Refuse gaps, drop their rows, or impute covariates."),
    Option(
        "missing_codes",
        None,
        "list or dict",
        "Values that mean missing, such as -99: in all columns, or by name or pattern.",
        "codes",
    ),
    Option(
        "max_rows",
        None,
        'int or "all"',
        "Each model learns from at most this many rows, a million by default. All rows are scored.",
        "count or all",
        before="all",
    ),
)

RUNNING = (
    Option("seed", 0, "int", "Of every random choice.", "count"),
    Option("progress", None, "bool", "Show progress; by default on long work only.", "toggle", saved=False),
    Option(
        "checkpoint",
        None,
        "path",
        "Keep finished tasks here, so that a rerun resumes.",
        "folder",
        saved=False,
    ),
)

METHOD = (
    choice(
        "method", "auto", "auto paper", "The calibrated default, or the published procedure and its defaults."
    ),
    choice("kernel", "gaussian", "gaussian gaussian4 epanechnikov", "Of the continuous columns."),
    Option("anchors", None, 'int or "all"', "The rows that rho is averaged over.", "count or all"),
)

REFINEMENT = (
    Option("pool", None, "int", "Top-ranked candidates to start from.", "count"),
    Option("threshold", None, "float", "Instead of `pool`, the constant of the cut-off rule.", "number"),
    choice(
        "refine",
        None,
        "subsets optimize none",
        "Modified cross-validation (the default), the original, or none.",
    ),
    Option("refine_given", False, "bool", "Let `given` columns be smoothed out too.", "switch"),
    Option(
        "smoothed_out",
        None,
        "(standard deviations, share)",
        'The bandwidths at which refine="optimize" drops a continuous column, and a discrete one.',
        "two limits",
    ),
)

# How the rows were drawn.
CLUSTER = column("cluster", "Groups of dependent rows, for robust errors and whole folds.")
WEIGHTS = column("weights", "Survey weights.")
STRATA = column("strata", "Survey strata. Cluster labels are read within their stratum.")
SAMPLING = (
    CLUSTER,
    column("time", "The order of dependent rows, within `cluster` if both are given."),
    WEIGHTS,
    STRATA,
    column("frequencies", "How many identical rows each row stands for. The result is the expanded table's."),
)

OUTCOME = columns(
    "outcome",
    "Numbers, or two levels, for which an effect is a difference in risk. Outcomes that are known in the "
    "same rows share one propensity.",
    REQUIRED,
    positional=True,
)
TREATMENT = column("treatment", "A column with two levels.", REQUIRED, positional=True)
TWO_ARMS = (
    Option("treated", None, "label", "The treated level, unless it is 1, yes or true.", "level"),
    Option(
        "propensity",
        None,
        "float, name or Series",
        "The chance of treatment, or of an instrument, where it is known by design.",
        "chance or column",
    ),
)
BY = columns(
    "by", "Also give the effect in each of their groups. Several columns are crossed.", None, before=[]
)
EFFECT = choice(
    "effect",
    "ate",
    "ate att atc ato",
    "Whom the answer, its checks and its plots are about: everyone, the treated, the controls, or the rows "
    "where the arms overlap.",
    before="ate",
)
FORM = choice(
    "form",
    "aipw",
    "aipw hajek ipw regression",
    "The doubly robust score, with normalised weights, or one half.",
)

_LEARNER = '{"kernel", "mlp", "stack"} or scikit-learn estimator'
CROSS_FITTING = (
    choice(
        "select",
        None,
        "treatment outcome both none",
        'Whose covariates the models use. With "both", the default, the propensity uses the treatment\'s, '
        "and "
        "each outcome model adds its own.",
    ),
    Option(
        "propensity_model",
        None,
        _LEARNER,
        "By default the stack. An estimator is cloned, seeded if it has no seed, and given unordered "
        "columns as 0/1 columns.",
        "learner",
    ),
    Option("outcome_model", None, _LEARNER, "As `propensity_model`.", "learner"),
    Option(
        "debias",
        None,
        "bool",
        "Correct what the models miss, and widen intervals for few events or large clusters. Off, it is the "
        "textbook estimator. By default it is on, except for the paper's estimators and for your own "
        "learners "
        'with select="none".',
        "toggle",
    ),
    Option(
        "folds",
        None,
        'int, "split", name, Series or array',
        'A count to cross-fit, by default 5; "split" to fit on one half and score the other; 1 for no split; '
        "or the fold of each row.",
        "folds",
    ),
    Option(
        "repeats",
        1,
        "int",
        "Draws of the folds. The median is reported, and the spread joins the standard error.",
        "count",
    ),
    Option("level", 0.95, "float", "Of the confidence intervals.", "number"),
)
OVERLAP = (
    bounds("trim", "Leave out rows whose propensity lies outside. From 0 to 1 turns it off."),
    bounds("clip", "Move the propensity inside. From 0 to 1 turns it off."),
)

# What every estimand takes, after its own.
EVERY_STUDY = (*READING, *CROSS_FITTING, *RUNNING)
# What every study resolves and saves. An estimand that does not take one of them has its default.
STUDY_DESIGN = (*METHOD, EFFECT, FORM, *OVERLAP, TWO_ARMS[1], *SAMPLING)

"""Each option, declared once. Signatures, docstrings, flags and saved settings are all made from these.

It imports nothing heavy, so that the command line can.
"""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import UnionType
from typing import Any

REQUIRED = inspect.Parameter.empty
_Types = type | UnionType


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
    refusals
        Words that a user may well try though they are no choice, each with the error that explains why.
    role
        It names columns: "one", or a "list".
    saved, before
        Whether a result's settings hold it, and what a file from before that is taken to mean.
    saved_as
        The JSON types that it may have there.
    """

    name: str
    default: Any
    type: str
    meaning: str
    flag: str | None
    choices: tuple[str, ...] = ()
    check: Callable[[str, Any], Any] | None = None
    refusals: tuple[tuple[str, str], ...] = ()
    role: str | None = None
    positional: bool = False
    saved: bool = True
    before: Any = None
    saved_as: _Types = object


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

# Which table, and which of its columns and rows. The flags of `join` and `on` are among those for files.
JOIN = (
    Option(
        "join",
        None,
        "table, path or list of them",
        "Other tables, whose columns join the data's and can take any role. Rows with no partner are "
        "counted, and left out.",
        None,
        saved_as=list | None,
    ),
    Option(
        "on",
        None,
        "name, list or dict",
        "The key by which rows meet; as a dict, from the data's names to the joined tables'. By default the "
        "row labels or, for PLINK files, FID and IID.",
        None,
        saved_as=list | dict | None,
    ),
)
GIVEN = columns(
    "given",
    "W: columns that are always adjusted for. A factor with small levels gets fixed effects.",
    saved_as=list,
)
CANDIDATES = (
    Option(
        "covariates",
        None,
        "name, pattern or list",
        "The candidates, or a pattern such as 'gene_*'; by default every column with no other role.",
        "columns",
        saved_as=list | None,
    ),
    Option(
        "exclude",
        (),
        "name, pattern or list",
        "Columns that are not candidates.",
        "columns",
        saved_as=list | None,
    ),
    Option(
        "kinds",
        None,
        "dict",
        'The kind of a column or pattern, in place of the inferred one: "continuous", "ordered" or '
        '"unordered".',
        "kinds",
        saved_as=dict | None,
    ),
)
_ONLY_SCREEN_SKIPS = (
    'missing="skip" judges one covariate at a time, so only `screen` takes it. Use "impute" or "drop".'
)
MISSING = choice(
    "missing",
    "raise",
    "raise drop impute",
    "Refuse gaps, drop their rows, or impute covariates.",
    refusals=(("skip", _ONLY_SCREEN_SKIPS),),
    saved_as=str,
)
MISSING_CODES = Option(
    "missing_codes",
    None,
    "list or dict",
    "Values that mean missing, such as -99: in all columns, or by name or pattern.",
    "codes",
    saved_as=list | dict | None,
)
MAX_ROWS = Option(
    "max_rows",
    None,
    'int or "all"',
    "Each model learns from at most this many rows, a million by default. All rows are scored.",
    "count or all",
    before="all",
    saved_as=int | str | None,
)
READING = (*JOIN, GIVEN, *CANDIDATES, MISSING, MISSING_CODES, MAX_ROWS)

PROGRESS = Option(
    "progress", None, "bool", "Show progress; by default on long work only.", "toggle", saved=False
)
RUNNING = (
    Option("seed", 0, "int", "Of every random choice.", "count", saved_as=int),
    PROGRESS,
    Option(
        "checkpoint",
        None,
        "path",
        "Keep finished tasks here, so that a rerun resumes.",
        "folder",
        saved=False,
    ),
)

PROCEDURE = choice(
    "method",
    "auto",
    "auto paper",
    "The calibrated default, or the published procedure and its defaults.",
    saved_as=str,
)
KERNEL = choice(
    "kernel",
    "gaussian",
    "gaussian gaussian4 epanechnikov",
    "The shape of the weights that smooth over a continuous column.",
    saved_as=str,
)
ANCHORS = Option(
    "anchors",
    None,
    'int or "all"',
    'The rows that rho and cross-validation average over. By default all with method="paper" and up to '
    "5,000 rows, and otherwise 512 for rho and 2,048 for cross-validation.",
    "count or all",
    saved_as=int | str | None,
)
METHOD = (PROCEDURE, KERNEL, ANCHORS)

REFINEMENT = (
    Option(
        "pool",
        None,
        "int",
        'Start from this many top-ranked candidates (4 with method="paper"), and add one while none is '
        'smoothed out. With method="auto", giving `pool` or `threshold` replaces the forward steps.',
        "count",
        saved_as=int | None,
    ),
    Option(
        "threshold",
        None,
        "float",
        "Instead of `pool`, the constant C of the paper's cut-off rule, equation 2.8.",
        "number",
        saved_as=float | None,
    ),
    choice(
        "refine",
        None,
        "subsets optimize none",
        "Modified cross-validation (the default), the original one of Hall, Racine and Li, or none.",
        saved_as=str,
    ),
    Option(
        "refine_given", False, "bool", "Let `given` columns be smoothed out too.", "switch", saved_as=bool
    ),
    Option(
        "smoothed_out",
        None,
        "(standard deviations, share)",
        'With refine="optimize", a column is dropped once h passes so many standard deviations, or lambda '
        'such a share of its bound: (1.5, 0.9) with method="paper", and otherwise (5, 0.9).',
        "two limits",
        saved_as=list | None,
    ),
)

# How the rows were drawn.
_NAME = str | int | None
CLUSTER = column("cluster", "Groups of dependent rows, for robust errors and whole folds.", saved_as=_NAME)
TIME = column("time", "The order of dependent rows, within `cluster` if both are given.", saved_as=_NAME)
WEIGHTS = column("weights", "Survey weights.", saved_as=_NAME)
STRATA = column("strata", "Survey strata. Cluster labels are read within their stratum.")
FREQUENCIES = column(
    "frequencies",
    "How many identical rows each row stands for. The result is the expanded table's.",
    saved_as=_NAME,
)
SAMPLING = (CLUSTER, TIME, WEIGHTS, STRATA, FREQUENCIES)

EVENT = column(
    "event",
    "For a censored time: 1 or true where the time was seen, and 0 or false where it is only known to be "
    "larger. A scikit-survival response holds both, and needs no `event`.",
    saved_as=_NAME,
)

# What `screen` and `fit_density` have in common.
_CONDITIONED_ON = replace(GIVEN, meaning="W: the columns that are always conditioned on.")
_RHO = (
    Option(
        "reference",
        None,
        "float or list of float",
        "Quantiles of the response used as y*: 0.5 by default, or 0.25, 0.5 and 0.75 for Quantile-rho.",
        "quantiles",
        saved_as=list | None,
    ),
    Option(
        "rho_constant",
        None,
        "float",
        'The constant in the bandwidths of rho: 2 by default; with method="paper" 1.06, or 1.5 for several '
        "references.",
        "number",
        saved_as=float | None,
    ),
)
_BANDWIDTHS = Option(
    "bandwidths",
    None,
    "dict",
    "h or lambda for the response and W, in each column's own units.",
    "bandwidths",
    saved_as=dict | None,
)
ROW_DESIGN = (
    replace(
        CLUSTER,
        meaning="Groups of dependent rows, such as the people of a panel. A density's cross-validation "
        "leaves out whole clusters, or blocks of `time`.",
    ),
    TIME,
    WEIGHTS,
    FREQUENCIES,
)
_RELATEDNESS = Option(
    "relatedness",
    "auto",
    '"auto" or bool',
    'With "auto", the test allows for relatives, clusters, repeated rows or a series that the rows show. On, '
    "it always adjusts for what the other columns predict. Off, rows are independent unless declared.",
    "toggle",
    before=False,
    saved_as=str | bool,
)

SCREEN = (
    replace(
        DATA,
        meaning="A pandas or Dask DataFrame, an Arrow-exporting table, an xarray Dataset, a mapping of "
        "arrays or a file.",
    ),
    columns(
        "response",
        "The column to explain. A list, or a pattern with several matches, shares one pass over the data and "
        "adds a dim of responses.",
        REQUIRED,
        positional=True,
        saved_as=str | int | list,
    ),
    columns("event", f"{EVENT.meaning} Several times take one each.", None, saved_as=str | int | list | None),
    *JOIN,
    _CONDITIONED_ON,
    *CANDIDATES,
    replace(
        PROCEDURE,
        meaning='"paper" is the published procedure. "auto" smooths more, on normal scores, and adds '
        "p-values.",
    ),
    KERNEL,
    ANCHORS,
    Option(
        "leading",
        None,
        'int or "all"',
        "Give rho only to this many candidates of each response, those with the smallest p-values, and NaN "
        "to the rest. By default all, but 30 for ten or more responses among 500 or more candidates.",
        "count or all",
        saved_as=int | None,
    ),
    *_RHO,
    _BANDWIDTHS,
    *ROW_DESIGN,
    _RELATEDNESS,
    choice(
        MISSING.name,
        MISSING.default,
        " ".join([*MISSING.choices, "skip"]),
        f'{MISSING.meaning} With "skip", each candidate is judged on the rows where it is present.',
        saved_as=str,
    ),
    MISSING_CODES,
    replace(
        MAX_ROWS, meaning="Rho comes from a random sample of at most this many rows: a million by default."
    ),
    *RUNNING,
)

FIT_DENSITY = (
    DATA,
    columns(
        "response",
        "The column whose distribution is estimated. Two or three get a joint distribution.",
        REQUIRED,
        positional=True,
        saved_as=str | int | list,
    ),
    EVENT,
    *JOIN,
    _CONDITIONED_ON,
    *CANDIDATES,
    replace(
        PROCEDURE,
        meaning='"paper" refines the top of the rho ranking by cross-validation. "auto" selects by forward '
        "steps with a calibrated test, then tunes and adjusts the density.",
    ),
    KERNEL,
    ANCHORS,
    *_RHO,
    replace(
        _BANDWIDTHS,
        meaning="h or lambda for the response, W and each covariate to use, in its own units. They are used "
        "as they are, with no selection, tuning or adjustment.",
    ),
    *REFINEMENT,
    Option(
        "tune",
        None,
        "bool",
        'Tune each bandwidth after selection, by the held-out log score. On with method="auto".',
        "toggle",
        saved_as=bool,
    ),
    Option(
        "adjust",
        None,
        "bool",
        "Try smoothing the residuals of a learnt location and scale instead of the response, and keep the "
        'better. For a response with levels, mix in classifiers. On with method="auto", unless tune=False.',
        "toggle",
        saved_as=bool,
    ),
    Option(
        "bounds",
        None,
        "(low, high) or False",
        'The least and greatest possible response; either may be None. With method="auto" these, `atoms` and '
        "`whole` are inferred, unless `bandwidths` are given. False (off, on the command line) turns off all "
        "three, and transforms too. In Python, each of the three may be a dict by response.",
        "bounds or off",
        before=False,
        saved_as=list | bool | dict | None,
    ),
    Option(
        "atoms",
        None,
        "list of float",
        "Up to eight values that have a probability of their own, such as zero spending. An empty list "
        "(none, on the command line) means that there is no such value.",
        "numbers",
        saved_as=list | dict | None,
    ),
    Option(
        "whole",
        None,
        "bool",
        "Whether only whole numbers can occur. It is inferred, unless `kinds` calls the response continuous.",
        "toggle",
        saved_as=bool | dict | None,
    ),
    choice(
        "goal",
        "explain",
        "explain predict",
        '"predict" adds a linear index of all columns, or up to 20 columns themselves, where that forecasts '
        "better. New rows then need all of those.",
        before="explain",
        saved_as=str,
    ),
    Option(
        "resamples",
        None,
        "int",
        "Select again in this many random halves of the sample, for `selection_frequency`.",
        "count",
        saved_as=int | None,
    ),
    *ROW_DESIGN,
    _RELATEDNESS,
    MISSING,
    MISSING_CODES,
    replace(MAX_ROWS, meaning="Fit to a random sample of at most this many rows: a million by default."),
    *RUNNING,
)

# What the effects have in common.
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

"""A tree of whom to treat as one sentence, which gives each of the study's rows the tree's own decision."""

from collections.abc import Container
from itertools import count, permutations

import numpy as np

from distcde.data.column import Column, Name, on_axis
from distcde.effects.numerics.policy_tree import PolicyTree, TreeQuestion

# What a leaf asks of a column: a number lies in (low, high], and a level's question has the answer yes or no.
Conditions = dict[int | TreeQuestion, tuple[float, float]]
_ANY, _NO, _YES = (-np.inf, np.inf), (-np.inf, 0.0), (0.0, np.inf)


def _conditions(path: list[tuple[TreeQuestion, bool]]) -> Conditions:
    found: Conditions = {}
    for question, yes in path:
        if question.unordered:
            found[question] = _YES if yes else _NO
            continue
        low, high = found.get(question.column, _ANY)
        found[question.column] = (low, min(high, question.value)) if yes else (max(low, question.value), high)
    return found


def _joined(leaves: list[Conditions]) -> list[Conditions]:
    """Leaves that differ in one condition alone, and meet there, become one."""
    for first, second in permutations(leaves, 2):
        unlike = [key for key in first | second if first.get(key, _ANY) != second.get(key, _ANY)]
        if len(unlike) == 1 and first.get(key := unlike[0], _ANY)[1] == second.get(key, _ANY)[0]:
            both = first | {key: (first[key][0], second[key][1])}
            return _joined([both if each is first else each for each in leaves if each is not second])
    return leaves


def _label(column: Column, value: float) -> str:
    """A number gets the fewest digits that part the rows as the `value` does."""
    if column.encoding.dates:
        return np.datetime_as_string(on_axis(column.encoding, np.array([value])), "auto").item()
    if column.encoding.levels is not None:
        return str(column.labels([value]).tolist()[0])
    following = column.values[column.values > value].min(initial=value + abs(value) + 1)
    rounded = (
        float(f"{each:.{digits}g}") for digits in count(1) for each in (value, (value + following) / 2)
    )
    return repr(next(each for each in rounded if value <= each < following)).removesuffix(".0")


def rule_in_words(tree: PolicyTree, columns: list[Column], gappy: Container[Name] = ()) -> str:
    """The `gappy` columns had missing values imputed."""

    def clause(conditions: Conditions) -> str:
        parts = []
        for key, (low, high) in conditions.items():
            if isinstance(key, TreeQuestion):
                column, verb = columns[key.column], "is" if (low, high) == _YES else "is not"
                parts += [f"{column.name} {verb} {_label(column, key.value)}"] * ((low, high) != _ANY)
            else:
                ends = [(sign, end) for sign, end in ((">", low), ("≤", high)) if np.isfinite(end)]
                parts += [f"{columns[key].name} {sign} {_label(columns[key], end)}" for sign, end in ends]
        return " and ".join(parts)

    clauses = [*map(clause, _joined([_conditions(path) for path, treat in tree.leaves() if treat]))]
    if not clauses or not all(clauses):
        return "Treat all." if clauses else "Treat none."
    asked = dict.fromkeys(columns[question.column] for path, _ in tree.leaves() for question, _ in path)
    fills = [(each, each.encoding.fill) for each in asked if each.name in gappy]
    gaps = [
        f" A missing {each.name} counts as {_label(each, fill)}." for each, fill in fills if fill is not None
    ]
    return f"Treat if {'; or if '.join(clauses)}.{''.join(gaps)}"

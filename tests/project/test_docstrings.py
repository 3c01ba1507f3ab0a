"""The API reference is made from the docstrings, so each must list all its parameters."""

import inspect
import re

import pytest

import distcde
from distcde.api.accessor import Accessor
from distcde.report.paper_table import EffectsTable
from distcde.report.plots import Plots
from distcde.report.summary import Summary

NAMED = [
    getattr(module, name)
    for module in (distcde, distcde.datasets, distcde.estimators)
    for name in module.__all__
]
OWN = [each for each in NAMED if inspect.isfunction(each) or inspect.isclass(each)]
CLASSES = [
    Accessor,
    EffectsTable,
    Plots,
    Summary,
    *(getattr(distcde.estimators, name) for name in distcde.estimators.__all__),
]
METHODS = [
    method
    for each in CLASSES
    for name, method in vars(each).items()
    if inspect.isfunction(method) and not name.startswith("_")
]
PUBLIC = [each for each in OWN if not (inspect.isclass(each) and issubclass(each, Exception))] + METHODS


def listed(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n\w+\n-+\n|\Z)", docstring, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^(\S.*?)(?: : .*)?$", section[1] if section else "", re.MULTILINE)
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__qualname__)
def test_a_docstring_lists_each_parameter_and_no_other(public):
    assert public.__doc__
    taken = inspect.signature(public).parameters.values()
    names = {each.name for each in taken if each.kind != each.VAR_KEYWORD} - {"self"}
    documented = listed(inspect.getdoc(public))
    assert names - documented == set()
    assert documented <= names or any(each.kind == each.VAR_KEYWORD for each in taken)

"""Everything that a user's program can lean on, as a set of lines.

At a release, pin it: python -I tests/compatibility/interface.py > tests/compatibility/releases/VERSION.txt
"""

import importlib
import inspect
import warnings

import numpy as np
import pandas as pd

import distcde
from distcde.cli import main


def table(n=160):
    rng = np.random.default_rng(0)
    dose, noise, site = rng.normal(size=n), rng.normal(size=n), np.arange(n) % 40
    region, d = rng.choice(["north", "south", "é/1"], n), 1 * (dose + 2 * rng.normal(size=n) > 0)
    y = 4 * dose + 3 * (region == "south") + d + rng.normal(size=n) / 2
    columns = {"y": y, "d": d, "dose": dose, "noise": noise, "region": region, "site": site}
    return pd.DataFrame(columns | {"weight": rng.uniform(1, 2, n)})


def _other_effects(data):
    rows, few = np.arange(len(data)), {"covariates": ["dose", "noise"], "folds": 2}
    data = data.assign(took=data.d * (rows % 3 > 0), arm=rows % 3, unit=rows // 2, year=rows % 2 + 1)
    panel = {"unit": "unit", "time": "year", "first_treated": "first"}
    return {
        "quantiles": distcde.estimate_quantile_effects(data, "y", "d", **few),
        "doses": distcde.estimate_dose_response(data, "y", "weight", **few),
        "modifiers": distcde.estimate_cate(data, "y", "d", **few),
        "instrument": distcde.estimate_late(data, "y", "took", "d", **few),
        "arms": distcde.estimate_ate(data, "y", "arm", control=0, **few),
        "panel": distcde.estimate_did(data.assign(first=2 * (data.unit % 2)), "y", **panel, **few),
    }


def results():
    data, few = table(), {"covariates": ["dose", "noise", "region"]}
    design = {"cluster": "site", "weights": "weight", "by": "region", "repeats": 2, "folds": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)
        return {
            "screen": distcde.screen(data, "y", **few),
            "density": distcde.fit_density(data, "y", **few),
            "levels": distcde.fit_density(data, "region", covariates=["y", "dose"], method="paper"),
            "study": distcde.estimate_ate(data, "y", "d", folds=2, **few),
            "survey": distcde.estimate_ate(data, "y", "d", method="paper", **few, **design),
            **_other_effects(data),
        }


def _signature(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self" or each.kind == each.VAR_KEYWORD:
            continue
        position = "keyword" if each.kind == each.KEYWORD_ONLY else place
        default = "required" if each.default is each.empty else repr(each.default)
        yield f"{name}({each.name}) {position} {default}"


def _members(name, cls):
    for attribute in dir(cls):
        member = getattr(cls, attribute, None)
        owner = getattr(member.fget if isinstance(member, property) else member, "__module__", None) or ""
        if not attribute.startswith("_") and owner.startswith("distcde"):
            full = f"{name}.{attribute}"
            yield from _signature(full, member) if inspect.isfunction(member) else [full]


def _exports():
    for home in ("distcde", "distcde.datasets", "distcde.estimators"):
        module = importlib.import_module(home)
        for name in module.__all__:
            member, full = getattr(module, name), f"{home}.{name}"
            if inspect.isclass(member) and issubclass(member, Exception):
                assert member is getattr(importlib.import_module("distcde.errors"), name)
                yield from (f"{full} is a {base.__name__}" for base in member.__mro__[1:-1])
            elif callable(member):
                yield from _signature(full, member)
                yield from _members(full, member) if inspect.isclass(member) else ()
            else:
                yield full


def _flags():
    for name, command in main.commands.items():
        for each in command.params:
            shape = f"takes {0 if getattr(each, 'is_flag', False) else each.nargs}"
            shape += " required" * each.required
            # A flag that may be repeated still works when it is given once.
            for full in {shape, shape + " repeats" * each.multiple}:
                yield from (f"distcde {name} {flag} {full}" for flag in (*each.opts, *each.secondary_opts))
            yield from (f"distcde {name} {each.opts[0]} {word}" for word in getattr(each.type, "choices", ()))


def _contents(name, ds):
    for key, variable in ds.variables.items():
        yield f"{name}[{key}] {' x '.join(variable.dims)} {variable.dtype.kind.replace('U', 'O')}"
    yield from (f"{name}.attrs[{key}]" for key in ds.attrs)


def _result(name, result):
    yield from _contents(name, result)
    yield from (f"{name}.settings[{key}] {value!r}" for key, value in result.cde.settings.items())
    yield from (f"{name}.diagnostics[{key}]" for key in result.cde.diagnostics)
    yield from (f"{name}.summary[{key}]" for key in result.cde.summary().to_dict())
    yield from (f"{name}.summary.to_frame[{key}]" for key in result.cde.summary().to_frame())


def describe():
    made = results()
    study = made["study"].cde
    lines = {*_exports(), *_flags(), *_members("cde", type(study)), *_members("cde.plot", type(study.plot))}
    lines.update(_members("summary", type(study.summary())))
    for name, result in made.items():
        lines.update(_result(name, result))
    lines.update(_contents("evaluation", made["density"].cde.evaluate(table())))
    lines.update(_contents("balance", study.balance(table(), covariates="dose", effect="att", subclasses=2)))
    bounds = study.sensitivity(cf_y=0.1, cf_d=0.1, correlation=0.5, null=0.1, effect="att", level=0.9)
    return lines | {*_contents("sensitivity", bounds)}


if __name__ == "__main__":
    print(*sorted(describe()), sep="\n")

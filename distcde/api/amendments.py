"""What a study does about the faults that it finds: amend the call and start again, or refuse."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde.data.column import Name
from distcde.data.names import as_list
from distcde.data.roles import names_in
from distcde.effects.diagnostics.dependent_rows import joined_groups
from distcde.effects.diagnostics.diagnostic import Amendment, Diagnostic, worst_first
from distcde.errors import InputError
from distcde.kernels.limits import FEW


@dataclass(eq=False)
class AmendedCall:
    """The user's options, with the amendments `made` so far."""

    options: dict[str, Any]
    made: list[Amendment] = field(default_factory=list)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [Diagnostic("corrected", each.report) for each in self.made]

    def act_on(self, diagnostics: Sequence[Diagnostic]) -> bool:
        """Deal with the first fault that needs it, since the others may be its symptoms. True if amended."""
        open_faults = worst_first(diagnostics)
        for each in open_faults:
            if each.refuses:
                raise InputError(" ".join(like.message for like in open_faults if like.kind == each.kind))
            # Each amendment costs a fit, so a table with no end of faults keeps warnings for the rest.
            if each.amendment and len(self.made) < FEW:
                self.options = self.options | _changes(self.options, each.amendment, self.made)
                self.made.append(each.amendment)
                return True
        return False


def unsettled(diagnostics: Iterable[Diagnostic], options: Mapping[str, Any]) -> Iterator[Diagnostic]:
    """An empty list of missing codes says that a column has none. Past another, what is left only warns."""
    codes = options["missing_codes"]
    for each in diagnostics:
        name = str(each.column)
        if each.kind != "missing_code" or codes is None:
            yield each
        elif not isinstance(codes, Mapping):
            yield from [each] if codes else []
        elif not (
            own := [own for key, own in codes.items() if name == str(key) or fnmatchcase(name, str(key))]
        ):
            yield each
        elif all(own):
            yield replace(each, refuses=False)


def _changes(options: Mapping[str, Any], amendment: Amendment, made: Sequence[Amendment]) -> dict[str, Any]:
    option, name = amendment.option, amendment.column
    if (values := amendment.values) is not None:
        # Outcomes with rows of their own each show a part of the groups.
        for earlier in made:
            if earlier.option == option == "cluster" and earlier.values is not None:
                values = joined_groups(values, earlier.values)
        return {option: xr.DataArray(values, name=name)}
    if option == "exclude":
        return {option: [*names_in(options[option]), name]}
    changes: dict[str, Any] = {"kinds": {**(options["kinds"] or {}), name: "unordered"}}
    if option == "given":
        changes |= {option: [*as_list(options[option]), _source(options, name)]}
        if options["covariates"] is not None:
            changes["covariates"] = [each for each in names_in(options["covariates"]) if each != name]
    return changes


def _source(options: Mapping[str, Any], name: Name) -> Any:
    """The clusters or strata may come from outside the table, and a plain array is called after its role."""
    for role in ("cluster", "strata"):
        value = options.get(role)
        if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray) and name in (role, f"({role})"):
            return xr.DataArray(np.asarray(value), name=name)
        if getattr(value, "name", None) == name:
            return value
    return name

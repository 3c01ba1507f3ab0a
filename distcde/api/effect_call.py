"""What the functions for effects do alike, from their options to a sample and back to a record."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
import xarray as xr

from distcde.api.effect_options import fold_source, model_warnings, propensity_source, study_design
from distcde.api.shared_options import emit, selection_record, selection_settings
from distcde.data.column import Column, Label
from distcde.data.joining import joined
from distcde.data.missing_codes import checked_codes
from distcde.data.names import as_list, listing
from distcde.data.preparation import prepare_each
from distcde.data.sample import Sample
from distcde.data.sweeps import follow
from distcde.effects.causal_data import CausalData, read_causal_data
from distcde.effects.crossfit.cross_fit import default_clip
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes, worst_first
from distcde.effects.diagnostics.panel_signs import check_panel
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.results.outcome_rows import one_result
from distcde.results.variables import diagnostics_of

_NEEDED = ("treatment", "outcome", "instrument", "unit", "first_treated")
_LISTS = ("outcome", "given", "outcome_covariates", "by")
_OTHERS = ("cluster", "time", "weights", "strata", "frequencies")
_SELECTION = {"method": "auto", "kernel": "gaussian", "anchors": None}


@dataclass(eq=False)
class Call:
    """`folds` are the user's labels, if they are no column; `propensity` is one that all rows share."""

    runner: Runner
    sample: Sample
    design: Design
    folds: Any
    propensity: float | None
    missing_codes: Any
    diagnostics: list[Diagnostic]

    def subjects(self, treatment: Column, arms: tuple[Label, ...], role: str = "treatment") -> CausalData:
        """Reading them settles the default `clip`."""
        subjects = replace(
            read_causal_data(self.sample, treatment, arms, self.design, self.propensity), role=role
        )
        if (
            not (self.design.clip or self.design.as_published or subjects.dosed)
            and subjects.known_propensity is None
        ):
            self.design = replace(self.design, clip=default_clip(subjects))
        self.diagnostics += subjects.diagnostics + notes(model_warnings(self.design, subjects))
        if role == "treatment" and len(arms) == 2 and not subjects.dosed:
            self.diagnostics += follow(self.runner, check_panel(self.sample, subjects.treated))
        return subjects

    def settings(self, **own: Any) -> dict[str, Any]:
        """Every option as it was resolved, for the record."""
        design, settings = (
            self.design,
            selection_record(self.design.selection, self.sample) | vars(self.design),
        )
        for role, columns in self.sample.roles.items():
            if role != "folds":
                names = [column.name for column in columns]
                settings[role] = names if role in _LISTS else next(iter(names), None)
        settings.update(
            propensity_model=design.propensity_model.name, outcome_model=design.outcome_model.name
        )
        return (
            settings
            | {"missing_codes": self.missing_codes, "propensity": self.propensity or settings["propensity"]}
            | own
        )

    def all_diagnostics(self, diagnostics: list[Diagnostic]) -> list[Diagnostic]:
        """These and its own, worst first."""
        return worst_first(self.diagnostics + diagnostics)


def _explained(error: InputError, sample: Sample) -> InputError:
    """A table that is sound may be short of what an estimate needs only because of the rows that it lost."""
    notes, causes = sample.notes, []
    if notes["rows_dropped"]:
        causes.append(
            f"{notes['rows_dropped']:,} for missing values in {listing(list(notes['dropped_for']))}"
        )
    if notes.get("rows_unmatched"):
        causes.append(f"{notes['rows_unmatched']:,} for want of a partner in `join`")
    return (
        InputError(f"{error} Rows had been left out before that: {', and '.join(causes)}.")
        if causes
        else error
    )


def run_effect(
    options: Mapping[str, Any], estimate: Callable[[Call], xr.Dataset], gappy: Collection[str] = ()
) -> xr.Dataset:
    """Read the data, `estimate` once for each set of outcomes that share their rows, and warn.

    `options` are a public function's arguments. All are checked before any data is read.
    """

    def taken_by(function: Any) -> dict[str, Any]:
        return {name: options[name] for name in signature(function).parameters if name in options}

    design = study_design(
        selection_settings(**_SELECTION | taken_by(selection_settings)), **taken_by(study_design)
    )
    propensity_column, propensity = propensity_source(options.get("propensity"), options["propensity_model"])
    missing_codes, (fold_column, fold_labels) = (
        checked_codes(options["missing_codes"]),
        fold_source(design, options["folds"]),
    )
    roles = {
        role: options[role] if hasattr(options[role], "dtype") else as_list(options[role])
        for role in _NEEDED
        if role in options
    }
    if empty := [
        role for role, named in roles.items() if isinstance(named, list | np.ndarray) and not len(named)
    ]:
        rest = "treatment" if "treatment" in roles else "unit, time and first_treated"
        raise InputError(
            f"`{empty[-1]}` names no column. Give the outcome, or a list of them, then the "
            f"{rest}{' and the instrument' * ('instrument' in roles)}."
        )
    roles |= {role: options.get(role) for role in (*_LISTS[1:], *_OTHERS)} | {
        "folds": fold_column,
        "propensity": propensity_column,
    }
    with Runner(options["progress"], options["checkpoint"]) as runner:
        reading = {name: options[name] for name in ("covariates", "exclude", "kinds", "missing", "max_rows")}
        samples = prepare_each(
            runner,
            joined(options["data"], options["join"], options["on"]),
            roles=roles,
            missing_codes=missing_codes,
            many_levels=design.debias,
            gappy=gappy,
            **reading,
        )
        parts = []
        for sample in samples:
            try:
                parts.append(
                    estimate(Call(runner, sample, design, fold_labels, propensity, missing_codes, []))
                )
            except InputError as error:
                raise _explained(error, sample) from None
    result = one_result(parts, sample.chosen["outcome"])
    emit(diagnostics_of(result)["warnings"], depth=1)
    return result

"""What an estimand declares, beside the procedure that estimates it: options, variables, words and plots."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from distcde.errors import InputError
from distcde.options import Option
from distcde.registry import ESTIMANDS
from distcde.report.summary import covariates, words
from distcde.report.summary.document import Section, Summary
from distcde.report.summary.effect_sections import (
    TOLD_OUTCOMES,
    check_sentences,
    group_section,
    many_outcomes_section,
    warning_leads,
)
from distcde.report.summary.method_words import method_sentences
from distcde.report.summary.role_table import role_parts
from distcde.results.balance import balance
from distcde.results.sensitivity import Confounder, sensitivity
from distcde.results.stored_study import chosen_effect
from distcde.results.variables import Variable, diagnostics_of, require_result, settings_of, to_json

if TYPE_CHECKING:  # Matplotlib takes longer to import than a small study takes to run.
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing

UNCONFOUNDED = (
    "This is causal only if the columns hold every confounder, and nothing that the treatment affects."
)


@dataclass(frozen=True)
class TableRow:
    """Of `effects_table`. With `own_units` it is rounded by its own error. Only a `tested` one gets stars."""

    label: str
    statistics: xr.DataArray
    own_units: bool = False
    tested: bool = True


class Estimand(ABC):
    """In the methods, `ds` is a result of one study, and `one` is that at one outcome.

    Attributes
    ----------
    result
        Its key in the registry.
    options, variables
        All that its function takes, and what its result holds beyond `effect_contents.COMMON`.
    command_examples
        What follows the command's name, for its help.
    title, assumption
        Of its summary.
    compared
        The options that name the column whose arms are compared, and its level that counts as 1.
    shows_selection
        Whether its report also plots the selection for the treatment.
    facts
        Variables with one number for each outcome, and their labels in `effects_table`.
    """

    result: ClassVar[str]
    options: ClassVar[Sequence[Option]]
    variables: ClassVar[Mapping[str, Variable]]
    command_examples: ClassVar[Sequence[str]] = ()
    title: ClassVar[str]
    assumption: ClassVar[str] = UNCONFOUNDED
    compared: ClassVar[tuple[str, str]] = ("treatment", "treated")
    shows_selection: ClassVar[bool] = False
    facts: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def finding(self, one: xr.Dataset) -> str:
        """In plain words."""

    @abstractmethod
    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        """Its own part of the summary."""

    @abstractmethod
    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]: ...

    @abstractmethod
    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes": ...

    def may_be_missing(self, options: Mapping[str, Any]) -> list[str]:
        """The roles in which a gap has a meaning, so that its row stays."""
        return []

    def table_notes(self, one: xr.Dataset, digits: int | None) -> Iterator[tuple[str, str]]:
        """Labels and texts for the foot of `effects_table`."""
        for name, label in self.facts.items():
            if np.isfinite(p_value := one[name].item()):
                yield label, words.tabled_p_value(p_value)

    def plot_effects(self, ds: xr.Dataset, draw: "Drawing", outcome: Any, effect: str | None) -> "Axes":
        """What `cde.plot.effects` draws. Here `ds` may hold several studies."""
        if effect is not None:
            raise InputError("`effect` chooses among the effects of two arms in estimate_ate. Leave it out.")
        return self.plot(draw.at_outcome(ds, outcome), draw)

    def plot_overlap(self, ds: xr.Dataset, draw: "Drawing", bins: int) -> "Axes":
        return draw.propensities(self._as_compared(ds), bins)

    def more_figures(self, one: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        """For the report's page, with their captions."""
        return iter(())

    def figures(self, ds: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        for at in range(min(ds.sizes["outcome"], draw.most_outcomes)):
            one = ds.isel(outcome=at)
            yield self.plot(one, draw), "An interval holds one value. A band holds all of them at once."
            yield from self.more_figures(one, draw)
        yield from self.overlap_figures(ds, draw, settings_of(ds)["effect"])

    def overlap_figures(self, ds: xr.Dataset, draw: "Drawing", effect: str) -> Iterator[tuple["Axes", str]]:
        if "weight" in ds:
            caption = "Where rows have no counterparts, the effect is an extrapolation."
            yield self.plot_overlap(ds, draw, 40), caption
        table = self.balance(ds, None, None, effect, 1)
        if table.sizes["covariate"]:
            yield draw.love(table), "After weighting, the filled dots belong left of the dashed line."

    def balance(
        self, ds: xr.Dataset, data: Any, covariates: Any, effect: str | None, subclasses: int
    ) -> xr.Dataset:
        """As `cde.balance` gives it."""
        return balance(
            self._as_compared(ds), data, covariates=covariates, effect=effect, subclasses=subclasses
        )

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        """As `cde.sensitivity` gives it."""
        return sensitivity(self._as_compared(ds), chosen_effect(ds, effect), confounder)

    def _as_compared(self, ds: xr.Dataset) -> xr.Dataset:
        """The result, with the `compared` column as its treatment."""
        role, level = self.compared
        if role == "treatment":
            return ds
        settings = settings_of(ds)
        settings.update(treatment=settings[role], treated=settings[level])
        return ds.assign(treatment=ds[role]).assign_attrs(settings=to_json(settings))

    def summary(self, ds: xr.Dataset, top: int) -> Summary:
        settings, diagnostics = settings_of(ds), diagnostics_of(ds)
        findings = [
            self.finding(ds.isel(outcome=at)) for at in range(min(ds.sizes["outcome"], TOLD_OUTCOMES))
        ]
        sections = [*self.sections(ds, top), *many_outcomes_section(ds), *group_section(ds)]
        if "role" in ds:
            whose = "" if self.compared[0] == "treatment" else f", for the {self.compared[0]}"
            sections.append(Section("Checks", [*check_sentences(ds)]))
            sections.append(Section(f"Roles of the covariates{whose}", role_parts(ds, settings, top)))
        if "role" in ds or ds["in_outcome"].any() or settings["given"]:
            sections.append(Section("Method", method_sentences(settings, diagnostics)))
        sections.append(covariates.data_section(ds, diagnostics))
        facts = covariates.common_facts(ds, settings, diagnostics) | {"counts": diagnostics["counts"]}
        facts |= {name: ds[name].to_series().to_dict() for name in self.facts}
        cause = words.name(settings.get("treatment", "treatment"))
        title = f"{self.title} of {cause} on {words.listed(ds['outcome'].values.tolist(), 3)}"
        leads = warning_leads(diagnostics)
        return Summary(title, [*findings, self.assumption], sections, diagnostics["warnings"], facts, leads)


def estimand_of(ds: xr.Dataset, action: str = "This") -> Estimand:
    estimand: Estimand = ESTIMANDS[require_result(ds, *ESTIMANDS, action=action)].estimand
    return estimand


def rows_along(one: xr.Dataset, name: str, dim: str, start: str) -> Iterator[TableRow]:
    """One for each label of `dim`. The user may have selected just one, or dropped the variable."""
    if name not in one:
        return
    array = one[name]
    for each in array if dim in array.dims else array.expand_dims(dim):
        yield TableRow(f"{start} {each[dim].item()}", each)


def group_rows(one: xr.Dataset, name: str) -> Iterator[TableRow]:
    return rows_along(one, name, "group", f"{', '.join(map(str, settings_of(one)['by']))} =")

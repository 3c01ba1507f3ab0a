"""Factors whose levels are too small, or too tied to the clusters, for cross-fitted models to learn."""

from dataclasses import dataclass, field

import numpy as np

from distcde.data.column import Column, Encoding, Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Columns, Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.design import DRAWS_FOR_LEARNERS, Design
from distcde.effects.diagnostics.diagnostic import NOTABLE_SHARE, Diagnostic
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.numerics.level_tests import level_effects
from distcde.effects.target_coding import FEW_LEVELS
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import with_both_arms
from distcde.kernels.limits import CLEAR_Z, HELD_VALUES, LEAST_DRAWS
from distcde.kernels.ranks import group_ids, value_codes
from distcde.learners.stack.features import MAX_KNOTS

# Each candidate is tested alone at `CLEAR_Z`, so among many more than this, some would be absorbed by chance.
_MOST_TESTED = 50
# A candidate is absorbed only if this share of the rarer arm lies in levels that have both arms.
_LEAST_KEPT = 0.25


@dataclass(frozen=True, eq=False)
class Factors:
    """
    Attributes
    ----------
    absorbed : those that get fixed effects, with the most levels first
    unrelated : those that the treatment does not depend on, or only as a known propensity says
    one_armed : those within whose levels it varies too little for fixed effects
    unseen : those that a textbook estimator is given, but cannot learn
    """

    absorbed: list[Column] = field(default_factory=list)
    unrelated: list[Column] = field(default_factory=list)
    one_armed: list[Column] = field(default_factory=list)
    unseen: list[Column] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def codes(self) -> list[Ints]:
        return [value_codes(column.values) for column in self.absorbed]

    @property
    def absorbed_names(self) -> list[Name]:
        return [column.name for column in self.absorbed]

    @property
    def others(self) -> list[Column]:
        return self.unrelated + self.one_armed

    @property
    def names(self) -> set[Name]:
        return {column.name for column in (*self.absorbed, *self.others)}

    def withheld_from(self, sample: Sample) -> Sample:
        names = self.names
        given = [column for column in sample.roles["given"] if column.name not in names]
        usable = (
            sample.usable[[sample.names[at] not in names for at in sample.usable]] if names else sample.usable
        )
        return sample.recast(usable, given=given)

    def inflation(self, data: CausalData, weights: Floats) -> float:
        """Each fixed effect takes one degree of freedom from the errors, unless a cluster holds it whole."""
        rows = weights > 0
        count, taken = int(rows.sum()), 0.0
        for codes in self.codes:
            levels = len(np.unique(codes[rows]))
            units = (
                count
                if data.clusters is None
                else group_ids([codes[rows], data.clusters[rows]], count).max() + 1
            )
            taken += levels / units * (units > levels)
        return 1 / max(1 - taken, 0.1)


def find_factors(sample: Sample, data: CausalData, design: Design) -> Steps[Factors]:
    cluster = next(iter(sample.roles.get("cluster", [])), None)

    def as_factor(column: Column) -> Column:
        """A number that names the clusters is a factor, whatever it is stored as."""
        if cluster is None or column.name != cluster.name:
            return column
        return Column(Encoding(column.name, Kind.UNORDERED, cluster.encoding.levels), cluster.values)

    given = [each for each in map(as_factor, sample.roles["given"]) if _is_fine(each, data)]
    if not design.debias:
        unseen = [
            each
            for each in given
            if data.clusters is not None and _clusters_a_level(each, data.clusters) < 1.5
        ]
        return Factors(unseen=unseen, diagnostics=[*map(_unseen_levels, unseen)])
    positions = _many_levelled(sample, data, cluster)
    candidates = [
        each for each in map(as_factor, (yield Columns(sample, positions.tolist()))) if _is_fine(each, data)
    ]
    found, counted = Factors(), data.weights > 0
    for column in (*given, *candidates):
        codes = value_codes(column.values)
        rarer = min(data.treated, ~data.treated, key=np.sum)
        kept = with_both_arms(data.treatment.values, counted, [*found.codes, codes])
        if data.known_propensity is not None or not (column in given or _moves_treatment(codes, data)):
            found.unrelated.append(column)
        elif min(kept[rarer].sum(), kept[~rarer].sum()) < LEAST_DRAWS:
            found.one_armed.append(column)
            if column in given:
                found.diagnostics.append(_cannot_absorb(column))
        elif column in given or kept[rarer].sum() >= _LEAST_KEPT * counted[rarer].sum():
            found.absorbed.append(column)
        else:
            found.one_armed.append(column)
    found.absorbed.sort(key=lambda column: -len(np.unique(column.values)))
    return found


def check_levels_left_out(factors: Factors, kept: int, lost: int) -> list[Diagnostic]:
    rows = kept + lost
    message = (
        f"Left out {lost:,} of {rows:,} rows, whose level of "
        f"{listing(factors.absorbed_names)} has only one arm, so that nothing can be "
        "compared within it. The effects describe the rest. To keep more rows, merge levels."
    )
    return [Diagnostic("one_arm_levels", message)] if lost >= NOTABLE_SHARE * rows else []


def _moves_treatment(codes: Ints, data: CausalData) -> bool:
    return any(level_effects(each, codes, data.clusters)[0] > CLEAR_Z for each in data.exposures)


def _is_fine(column: Column, data: CausalData) -> bool:
    if column.kind != Kind.UNORDERED:
        return False
    n, levels = len(column.values), len(np.unique(column.values))
    if levels > MAX_KNOTS or (levels > FEW_LEVELS and n < DRAWS_FOR_LEARNERS * levels):
        return True
    return (
        levels > 2
        and data.clusters is not None
        and _clusters_a_level(column, data.clusters) < FEWEST_CLUSTERS
    )


def _clusters_a_level(column: Column, clusters: Ints) -> float:
    return (group_ids([column.values, clusters], len(clusters)).max() + 1) / len(np.unique(column.values))


def most_held(sample: Sample) -> int:
    """How many whole candidates the client may hold and test one by one."""
    return int(np.clip(HELD_VALUES // sample.n, 3, _MOST_TESTED))


def _many_levelled(sample: Sample, data: CausalData, cluster: Column | None) -> Ints:
    """The candidates that may be such factors, as many as the client should hold."""
    least = (
        FEW_LEVELS if data.clusters is None else min(FEW_LEVELS, (data.clusters.max() + 1) / FEWEST_CLUSTERS)
    )
    repeated = sample.distinct <= SHARED_LEVELS * sample.n
    wanted = (sample.kinds == Kind.UNORDERED) & (sample.distinct > least) & repeated
    if cluster is not None and cluster.name in sample.names:
        wanted[sample.names.index(cluster.name)] = True
    positions = np.flatnonzero(wanted)
    most = most_held(sample)
    return np.sort(positions[np.argsort(-sample.distinct[positions], kind="stable")[:most]])


def _cannot_absorb(column: Column) -> Diagnostic:
    return Diagnostic(
        "unadjusted_factor",
        f"Column {column.name!r}, in `given`, was not adjusted for, because hardly any of its levels holds "
        f"both arms. If whole levels were treated together, give it only as cluster={column.name!r}.",
    )


def _unseen_levels(column: Column) -> Diagnostic:
    return Diagnostic(
        "unadjusted_factor",
        f"Column {column.name!r}, in `given`, adjusts for next to nothing: whole clusters are held out, so "
        "the models have not seen the levels that they score. The default method and learners give it "
        "fixed effects.",
    )

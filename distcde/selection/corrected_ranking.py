"""The ranking of a screen or a fit, corrected for what its checks find: a row number, relatives, clusters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Encodings, Steps
from distcde.engine.runner import Runner
from distcde.selection.adopted_rows import Adopted, adopt
from distcde.selection.declared_rows import Declared
from distcde.selection.diagnostics import RankingDiagnostics, check_ranking
from distcde.selection.numerics.close_relatives import families_of
from distcde.selection.numerics.findings import Findings
from distcde.selection.procedures import rank_candidates
from distcde.selection.ranking import Ranking
from distcde.selection.relatives import Whitening, whiten
from distcde.selection.settings import Settings
from distcde.selection.signs_of_relatives import KinshipSigns, close_kinship, find_kinship_signs

Relatedness = bool | Literal["auto"]
ROW_NUMBER = "row number"


@dataclass(frozen=True, eq=False)
class Ranked:
    """`rows` tell of each correction in their facts and warnings, and `diagnostics` of what is left."""

    rows: Declared
    ranking: Ranking
    diagnostics: RankingDiagnostics
    adopted: Adopted | None = None


@dataclass(frozen=True, eq=False)
class Ranker:
    """How one call ranks. With `relatedness` false, it only warns of dependent rows."""

    runner: Runner
    settings: Settings
    relatedness: Relatedness
    bandwidths: Mapping[str, float]

    def kinship_signs(self, sample: Sample) -> Steps[list[KinshipSigns]]:
        """For each response. It is looked for only where it would decide something."""
        if self.relatedness != "auto":
            return [KinshipSigns()] * len(sample.roles["response"])
        return (yield from find_kinship_signs(sample, self.settings.seed))

    def whitens_first(self, signs: KinshipSigns) -> bool:
        """Outside a genome, groups are better taken as clusters, which assume nothing about the columns."""
        return self.relatedness is True or signs.in_genome

    def rank(self, rows: Declared, whitening: Whitening | None = None) -> Steps[Ranking]:
        sample, settings = rows.sample, self.settings
        return rank_candidates(sample, rows.response, rows.given, settings, self.bandwidths, whitening)

    def corrected(self, rows: Declared, signs: KinshipSigns, plain: Ranking | None = None) -> Steps[Ranked]:
        """`plain` is the ranking without any correction, if it is at hand."""
        seed, declared, whitening, close = self.settings.seed, rows, None, None
        if self.whitens_first(signs) or signs.in_groups:
            close = yield from close_kinship(self.runner, rows.sample)
        if self.whitens_first(signs):
            rows, whitening = yield from self._whitened(rows, close)
        ranking = plain if plain and not whitening else (yield from self.rank(rows, whitening))
        # Whitening needs some noise within a family. A response that repeats needs clusters after all.
        families = None if close is None else families_of(close)
        checked = yield from check_ranking(
            rows, ranking, seed, whitening.shifts[0] if whitening else None, families
        )
        if checked.row_numbers and self.settings.method.has_test:
            narrowed = yield from _without_row_numbers(declared, checked.row_numbers)
            if narrowed is not declared:
                return (yield from self.corrected(narrowed, signs))

        found = checked.dependence
        if found and self.relatedness and (adopted := (yield from adopt(rows, found))):
            if len(adopted.affected):
                affected = replace(adopted.rows, sample=adopted.rows.sample.recast(adopted.affected))
                _revise(ranking, (yield from self.rank(affected, whitening)))
            reach = (yield from check_ranking(adopted.rows, ranking, seed)).reach
            return Ranked(adopted.rows, ranking, replace(checked, reach=reach), adopted)
        if found:
            warning = found.warning(has_time=bool(rows.sample.roles["time"]))
            checked = replace(checked, warnings=[*checked.warnings, warning])
        elif signs.in_groups and families is None and not self.whitens_first(signs):
            rows, whitening = yield from self._whitened(rows, close)
            ranking = (yield from self.rank(rows, whitening)) if whitening else ranking
        return Ranked(rows, ranking, checked)

    def _whitened(self, rows: Declared, close: csr_array | None) -> Steps[tuple[Declared, Whitening | None]]:
        whitening = yield from whiten(self.runner, rows, close, self.settings.seed)
        if whitening is None:
            return rows, None
        warning = (
            "The rows look related: those that are alike in some columns are alike in the others. So each "
            "p-value and slope allows for what the columns outside the covariate's own "
            f"{whitening.facts['left_out']} predict. To take the rows as independent, give relatedness=False."
        )
        warnings = rows.warnings + ([] if self.relatedness is True else [warning])
        return Declared(rows.sample, rows.facts | {"relatedness": whitening.facts}, warnings), whitening


def _revise(ranking: Ranking, some: Ranking) -> None:
    """Take the findings of `some` of the candidates, and any ρ̂ that only it has."""
    assert ranking.findings is not None
    assert some.findings is not None
    revised = some.judged, some.findings.take(some.judged)
    ranking.findings = Findings.joined(len(ranking.rho), [(slice(None), ranking.findings), revised])
    new = np.isnan(ranking.rho)
    for own, other in zip(
        (ranking.rho, ranking.std_error, ranking.anchors),
        (some.rho, some.std_error, some.anchors),
        strict=True,
    ):
        own[new] = other[new]


def _without_row_numbers(rows: Declared, positions: list[int]) -> Steps[Declared]:
    """Dates are no row numbers, however the response follows them."""
    sample = rows.sample
    encodings = yield Encodings(sample, np.array(sorted(positions)))
    aside = {
        position: each.name
        for position, each in zip(sorted(positions), encodings, strict=True)
        if not each.dates
    }
    if not aside:
        return rows
    names = list(aside.values())
    sample = replace(
        sample.recast(np.setdiff1d(sample.usable, list(aside))),
        status=[ROW_NUMBER if at in aside else status for at, status in enumerate(sample.status)],
    )
    warning = (
        f"Set aside as a row number, of rows that were sorted by the response: {listing(names)}. If it is a "
        f"real covariate, say so with kinds={{{names[0]!r}: 'continuous'}}."
    )
    facts = rows.facts | {"row_numbers": [*rows.facts.get("row_numbers", []), *names]}
    return Declared(sample, facts, [*rows.warnings, warning])

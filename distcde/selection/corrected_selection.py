"""A fit's selection, where its ranking had to be corrected for relatives or for undeclared units."""

from dataclasses import replace

import numpy as np

from distcde.data.sweeps import Columns, Steps
from distcde.kernels.kinds import Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.selection.adopted_rows import Adopted
from distcde.selection.corrected_ranking import Ranked, Ranker
from distcde.selection.declared_rows import Declared
from distcde.selection.diagnostics import check_ranking
from distcde.selection.numerics.tails import q_values
from distcde.selection.procedures import ForwardSteps, procedure_of
from distcde.selection.ranking import Ranking
from distcde.selection.verdict import Selection


def select_corrected(ranker: Ranker, ranked: Ranked) -> Steps[tuple[Declared, Selection]]:
    """The selection, and the rows that the model is to be tuned on."""
    rows, ranking = ranked.rows, ranked.ranking
    related = "relatedness" in rows.facts
    if not isinstance(procedure_of(ranker.settings), ForwardSteps) or not (related or ranked.adopted):
        return rows, (yield from _select(ranker, rows, rows.sample.usable, ranking))
    assert ranking.log_p is not None
    eligible = rows.sample.usable
    if related:
        # The steps test the response as it is, so among relatives they only choose among the discoveries.
        eligible = np.flatnonzero(q_values(np.exp(ranking.log_p)) <= DISCOVERY_RATE)
    if ranked.adopted:
        rows, selection = yield from _in_two_stages(ranker, ranked.adopted, eligible, ranking)
    else:
        selection = yield from _select(ranker, rows, eligible)
    if related:
        otherwise = f"it is no discovery once relatives are allowed for, or {selection.otherwise}"
        selection = replace(selection, otherwise=otherwise, paired=None)
    return rows, replace(selection, ranking=ranking, alone=ranking.log_p)


def _select(ranker: Ranker, rows: Declared, among: Ints, ranking: Ranking | None = None) -> Steps[Selection]:
    sample, settings = rows.sample.recast(among), ranker.settings
    return procedure_of(settings).select(ranker.runner, sample, rows.response, rows.given, settings, ranking)


def _in_two_stages(
    ranker: Ranker, adopted: Adopted, eligible: Ints, ranking: Ranking
) -> Steps[tuple[Declared, Selection]]:
    """Few units cost a test much of its power, so the candidates that need none are selected first."""
    before, rows = adopted.before, adopted.rows
    first = yield from _select(ranker, before, np.setdiff1d(eligible, adopted.affected))
    held = first.chosen.tolist()
    given = [*rows.given, *(yield Columns(rows.sample, held))]
    tested = rows
    if adopted.factor is not None and adopted.factor in [each.name for each in given]:
        # The model is to learn each level of the key, which it cannot if whole levels are left out.
        facts = rows.facts | {"adopted": rows.facts["adopted"] | {"held_fixed": True}}
        rows = Declared(before.sample, facts, rows.warnings)
        given_key = replace(before, sample=before.sample.recast(given=given))
        if not (yield from check_ranking(given_key, ranking, ranker.settings.seed)).dependence:
            return rows, (yield from _select(ranker, before, eligible))
    tested = replace(tested, sample=tested.sample.recast(given=given))
    second = yield from _select(ranker, tested, np.setdiff1d(eligible, held))
    reasons = second.reasons | {each: first.reasons[each] for each in held}
    return rows, replace(second, pool=np.r_[first.chosen, second.pool], reasons=reasons)

"""The variables that describe a ranking and a selection, in any kind of result."""

from typing import Any

import numpy as np
import pandas as pd

from distcde.data.column import Column
from distcde.data.parse import to_label
from distcde.data.sample import Sample
from distcde.kernels.kinds import Kind
from distcde.results.variables import Contents, name_labels, text_array
from distcde.selection.numerics.tails import q_values
from distcde.selection.p_values import event_code
from distcde.selection.ranking import Ranking
from distcde.selection.verdict import Selection


def _loci(sample: Sample) -> dict[str, Any]:
    found = {}
    for name, known in sample.loci.items():
        if name == "position":
            positions = pd.to_numeric(known, errors="coerce")
            found[name] = positions.to_numpy(float if positions.hasnans else np.int64)
        else:
            found[name] = text_array(
                ["" if pd.isna(each) else str(to_label(each)) for each in known.tolist()]
            )
    return found


def ranking_contents(sample: Sample, ranking: Ranking | None) -> Contents:
    labels = [kind.label for kind in Kind]
    contents = Contents(
        {"kind": text_array([labels[kind] for kind in sample.kinds]), "status": text_array(sample.status)},
        {"covariate": name_labels(sample.names), **_loci(sample)},
        {"n": sample.n, "input_rows": sample.input_rows, "input": sample.notes},
    )
    if ranking is None:
        return contents
    contents.values.update(rho=ranking.rho, rho_std_error=ranking.std_error, rho_anchors=ranking.anchors)
    contents.diagnostics["empty_windows"] = ranking.fell_back
    if ranking.rho_rows < sample.n and sample.tall:
        contents.diagnostics["rho_rows"] = ranking.rho_rows
    if ranking.rows is not None:
        contents.values["rows_used"] = ranking.rows
    if (found := ranking.findings) is not None:
        p_values = np.exp(found.log_p)
        contents.values.update(
            screen_p_value=p_values,
            screen_q_value=q_values(p_values),
            screen_evidence=np.abs(found.log_p) / np.log(10),
            direction=found.direction,
            mean_p_value=np.exp(found.mean_log_p),
            spread_p_value=np.exp(found.spread_log_p),
            coefficient=found.coefficient,
            coefficient_std_error=found.coefficient_std_error,
        )
        contents.diagnostics["test_rows"] = ranking.test_rows
    return contents


def add_classes(contents: Contents, ranking: Ranking | None, response: Column) -> None:
    """For an unordered response: each class's p-values, or which of two the log odds are of."""
    if ranking is None or ranking.findings is None or response.kind != Kind.UNORDERED:
        return
    codes = np.unique(response.values).astype(np.intp)
    log_p = ranking.findings.class_log_p
    if len(codes) == 2:
        contents.diagnostics["log_odds_of"] = response.labels([event_code(response)])[0]
    else:
        padded = np.pad(log_p, ((0, 0), (0, max(codes[-1] + 1 - log_p.shape[1], 0))), constant_values=np.nan)
        contents.values["level_p_value"] = np.exp(padded[:, codes])
        contents.coords["level"] = response.labels(codes)


def selection_contents(sample: Sample, selection: Selection) -> Contents:
    contents = ranking_contents(sample, selection.ranking)
    refined = selection.refined
    contents.coords["regressor"] = name_labels([column.name for column in selection.regressors])
    contents.values.update(
        selected=np.isin(np.arange(len(sample.names)), selection.chosen),
        bandwidth=refined.bandwidths[1:],
        in_model=refined.members,
        subset_cv=refined.subset_cv,
        subset_member=refined.subsets,
    )
    contents.diagnostics.update(
        regressors=[column.name for column in selection.regressors],
        pool=[sample.names[position] for position in selection.pool],
        reasons={str(sample.names[position]): reason for position, reason in selection.reasons.items()},
        reason_for_the_rest=selection.otherwise,
        dense=selection.dense,
        pairs_searched=selection.paired,
        greedy=refined.greedy,
        bandwidth_constant=refined.constant,
    )
    return contents

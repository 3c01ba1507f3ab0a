"""What selection found for each covariate of a study, with the evidence, and what that does not show."""

import numpy as np
import pandas as pd
import xarray as xr

from distcde.kernels.kinds import Floats
from distcde.report.summary import words
from distcde.report.summary.covariates import Record
from distcde.report.summary.document import SummaryTable
from distcde.report.summary.effect_tables import index_cells
from distcde.results.variables import diagnostics_of

_CAVEAT = (
    "A covariate that is not selected may still matter: its part can be weak, or shared with others. So "
    '"treatment only" does not make it an instrument, nor "neither" irrelevant. Each p-value tests the '
    "covariate alone, the outcome's given the treatment. Percentages are the folds whose models used it, "
    "under a laxer cut."
)


def role_parts(ds: xr.Dataset, settings: Record, top: int) -> list[str | SummaryTable]:
    def by_outcome(key: str) -> Floats:
        values = ds[key].broadcast_like(ds["role"]) if key in ds else xr.full_like(ds["in_outcome"], np.nan)
        return values.transpose("outcome", "covariate").values

    columns = {key: by_outcome(key) for key in ("role", "in_propensity", "in_outcome")}
    columns.update(
        treatment_p_value=by_outcome("screen_p_value"), outcome_p_value=by_outcome("outcome_screen_p_value")
    )
    use = np.maximum(columns["in_propensity"], columns["in_outcome"]) * (settings["select"] != "none")
    rho, outcomes, places = np.nan_to_num(ds["rho"].values).round(9), [], []
    for at, roles in enumerate(columns["role"]):
        listed = []
        for role in ("both", "outcome only", "treatment only"):
            holders = np.flatnonzero(roles == role)
            listed += holders[np.argsort(-rho[holders], kind="stable")].tolist()
        often = np.flatnonzero((use[at] > 0.5) & (roles == "neither"))
        listed += often[np.argsort(-use[at, often], kind="stable")][: max(top - len(listed), 0)].tolist()
        outcomes += [at] * len(listed)
        places += listed
    names = [ds["outcome"].values[outcomes], ds["covariate"].values[places]]
    index = pd.MultiIndex.from_arrays(names, names=["outcome", "covariate"])
    frame = pd.DataFrame({key: values[outcomes, places] for key, values in columns.items()}, index)
    cells = index_cells(frame) | {
        "selected for": ["neither, narrowly" if role == "neither" else role for role in frame["role"]],
        "p, treatment": [words.p_value(each) for each in frame["treatment_p_value"]],
        "p, outcome": [words.p_value(each) for each in frame["outcome_p_value"]],
        "in propensity": [words.percent(share) for share in frame["in_propensity"]],
        "in outcome": [words.percent(share) for share in frame["in_outcome"]],
    }
    if ds.sizes["outcome"] > 1 and not any(cells["outcome"]):
        cells["outcome"] = [words.name(name) for name in frame.index.get_level_values(0)]
    diagnostics = diagnostics_of(ds)
    apart = diagnostics.get("fixed_effects", []) + diagnostics.get("not_adjusted_for", [])
    always = {
        "Every model uses": [name for name in settings["given"] if name not in apart],
        "The outcome models use": settings.get("outcome_covariates"),
        "Fixed effects adjust for": diagnostics.get("fixed_effects"),
    }
    return [
        SummaryTable("roles", frame, cells, ["outcome", "covariate", "selected for"]),
        _CAVEAT if places else "No candidate was found to matter for the treatment or an outcome.",
        " ".join(f"{start} {words.listed(listed)}." for start, listed in always.items() if listed),
    ]

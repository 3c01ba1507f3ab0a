"""Results of earlier formats, brought up to what this release stores."""

import numpy as np
import xarray as xr

from distcde.results.variables import ROLES, ROLES_FORMAT

# Before `ROLES_FORMAT`, labels gave a covariate a causal role, which no selection can show.
_EARLIER_ROLES = dict(
    zip(("irrelevant", "possible instrument", "outcome predictor", "confounder"), ROLES, strict=False)
)


def migrated(result: xr.Dataset) -> xr.Dataset:
    if "role" not in result or result.attrs["format_version"] >= ROLES_FORMAT:
        return result
    role = result["role"]
    labels = role.values.copy()
    for earlier, label in _EARLIER_ROLES.items():
        labels[np.asarray(role.values == earlier)] = label
    return result.assign(role=role.copy(data=labels)).assign_attrs(format_version=ROLES_FORMAT)

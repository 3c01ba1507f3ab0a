"""Any built-in fitted model as named arrays, and back."""

from collections.abc import Mapping
from typing import Any

from distcde.errors import InputError
from distcde.learners.interface import Arrays, Constant, Model
from distcde.learners.local_regression import LocalModel
from distcde.learners.network import NetworkModel
from distcde.learners.stack.blend import Stack
from distcde.learners.stack.learner import ArmStack
from distcde.learners.stored_arrays import nested, under

# These names are written to files, so they never change.
_MODELS: dict[str, type[Model]] = {
    "constant": Constant,
    "kernel": LocalModel,
    "mlp": NetworkModel,
    "stack": Stack,
    "arm_stack": ArmStack,
}


def store_model(model: Model) -> Arrays:
    arrays = model.to_arrays()
    return nested(next(name for name, kind in _MODELS.items() if type(model) is kind), arrays)


def restore_model(arrays: Mapping[str, Any]) -> Model:
    for name, kind in _MODELS.items():
        if own := under(name, arrays):
            return kind.from_arrays(own)
    raise InputError("The stored model is of no kind that this release knows. Upgrade distcde.")

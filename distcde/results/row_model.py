"""The stored model of each row's effect, which adds the outcome models' contrasts to the modifiers'."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from distcde.data.column import Encoding
from distcde.effects.numerics.inference import Span, critical_value, held_within, two_sided
from distcde.effects.numerics.outcome_contrasts import Blend
from distcde.kernels.kinds import Floats
from distcde.learners.stack.blend import Stack
from distcde.results.stored_model import pack_stacks, unpack_stacks


@dataclass(frozen=True, eq=False)
class RowModel:
    """`models` has, for each learner with a share, each fold's one or two models of the `encodings`."""

    blend: Blend
    encodings: list[Encoding]
    models: dict[str, list[list[Stack]]]

    def statistics(self, modifiers: Floats, x: Floats, degrees: float, level: float, span: Span) -> Floats:
        """`STATISTICS` for the rows `x`, from those that the model of the `modifiers` gives them.

        That model's variance counts by its share, and not by the square, since the contrasts err with it.
        What its limits allow beyond its error, for few events, stays whole.
        """
        share, critical = self.blend.shares[0], critical_value((1 + level) / 2, degrees)
        added, variance = self.blend.contrasts(self.models, x)
        own, error = modifiers[:, 0], modifiers[:, 1]
        value, variance = np.clip(share * own + added, *span), variance + share * error**2
        beyond = np.maximum((modifiers[:, 2:4].T - own) ** 2 - (critical * error) ** 2, 0)
        below, above = np.sqrt(critical**2 * variance + beyond)
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = two_sided(critical * value / np.where(value > 0, below, above), degrees)
        return held_within(
            np.stack([value, np.sqrt(variance), value - below, value + above, p_value], -1), span
        )

    def ranges(self) -> dict[Encoding, tuple[float, float]]:
        """Of each number, over the rows that its models learnt from."""
        codings = [each.coding for name in self.blend.learners for fold in self.models[name] for each in fold]
        ends = [
            [(each.knots[at, 0], each.knots[at, each.counts[at] - 1]) for each in codings]
            for at in range(len(self.encodings))
        ]
        pairs = zip(self.encodings, ends, strict=True)
        return {encoding: (np.min(own), np.max(own)) for encoding, own in pairs if encoding.is_quantity}

    def packed(self) -> tuple[dict[str, Any], Floats]:
        """What is saved as JSON, and the models' numbers."""
        stacks = {
            f"{name} {fold} {arm}": model
            for name, folds in self.models.items()
            for fold, models in enumerate(folds)
            for arm, model in enumerate(models)
        }
        layout, flat = pack_stacks(stacks) if stacks else ({}, np.empty(0))
        columns = [each.to_json() for each in self.encodings]
        return {"blend": asdict(self.blend), "outcome_columns": columns, "outcome_models": layout}, flat

    @classmethod
    def unpacked(cls, record: Mapping[str, Any], flat: Floats) -> Self:
        models: dict[str, dict[str, list[Stack]]] = {}
        for key, stack in unpack_stacks(record["outcome_models"], flat).items():
            name, fold, _ = key.split()
            models.setdefault(name, {}).setdefault(fold, []).append(stack)
        encodings = [*map(Encoding.from_json, record["outcome_columns"])]
        return cls(
            Blend(**record["blend"]), encodings, {name: [*each.values()] for name, each in models.items()}
        )

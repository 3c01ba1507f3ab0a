"""A joint fit's answers at the user's new rows, in memory or for a table of any length."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Encoding
from distcde.data.names import listing
from distcde.data.new_rows import encode_rows, open_rows
from distcde.data.parse import to_label
from distcde.data.plink_codes import counting
from distcde.data.row_blocks import RowBlocks
from distcde.data.table import Table
from distcde.density.joint_estimate import ask_joint, joint_row_cost
from distcde.density.predict import predict, require_room
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.kinds import Floats
from distcde.results.evaluation import EVALUATION, mean_and_error
from distcde.results.joint_dataset import JointFit
from distcde.results.prediction_request import PredictionRequest
from distcde.results.table_answers import BlockAnswers, TableAnswers
from distcde.results.table_prediction import block_height
from distcde.results.unusual_rows import UnusualRows
from distcde.results.variables import SHARED, for_one_response, labelled, name_labels

# The options of `cde.predict` that mean something for several responses at once.
_JOINT_OPTIONS = ("mean", "pdf", "logpdf", "y", "sample", "seed")


def _has_mean(encoding: Encoding) -> bool:
    return all(not isinstance(level, str) for level in encoding.levels or ())


class JointPrediction:
    """One set of new rows, as in `Prediction`. Until labelled, arrays are in the model's order."""

    def __init__(self, fit: JointFit, new: Any, observed: bool = False, quiet: bool = False) -> None:
        self.fit = fit
        self._quiet = quiet
        regressors, direct = fit.regressors, fit.direct
        responses = [each.response.encoding for each in fit.margins] if observed else []
        table = open_rows(new, [*fit.inputs, *(each.source for each in responses)], regressors.missing_codes)
        table = counting(table, regressors.alleles)
        rows = encode_rows(table, [*(regressors.predictors[place] for place in direct), *responses])
        self.n, self.labels, self.positions = len(rows.values), rows.labels, rows.positions
        self.x, self.y = np.empty((self.n, len(regressors.predictors))), rows.values[:, len(direct) :]
        self.x[:, direct] = rows.values[:, : len(direct)]
        indexed = {margin: fit.margins[margin].encode(table) for margin, _ in fit.indices.values()}
        for place, (margin, own) in fit.indices.items():
            self.x[:, place] = indexed[margin].values[:, own]
        messages = list(dict.fromkeys(text for each in (rows, *indexed.values()) for text in each.warnings))
        self.unusual = UnusualRows.among(regressors, self.x, self.y[:, :0], messages)
        self._warn(self.unusual)

    def _warn(self, unusual: UnusualRows) -> None:
        for message in [] if self._quiet else unusual.warnings(self.fit.regressors):
            warnings.warn(message, DistcdeWarning, stacklevel=4)

    def _runner(self) -> Runner:
        return Runner(False if self._quiet else None)

    def ask_margin(self, place: int, method: str, points: Floats | None = None) -> Floats:
        factor = self.fit.model.margins[place]
        with self._runner() as runner:
            return predict(runner, factor.model, method, factor.queries(self.x), points)[0]

    def _ask(self, method: str, points: Floats) -> Floats:
        with self._runner() as runner:
            return ask_joint(runner, self.fit.model, method, self.x, points)

    def _labelled(self, values: Any, name: str, **labels: Any) -> xr.DataArray:
        rows = {"obs": self.positions, "obs_label": self.labels}
        coords = {key: ("obs", each, {"long_name": SHARED[key].long_name}) for key, each in rows.items()}
        return xr.DataArray(values, coords | labels, ["obs", *labels], name)

    def _own_logs(self) -> Floats:
        logs = self._ask("logpdf", self.y[:, None])[:, 0]
        if count := np.count_nonzero(np.isneginf(logs)):
            impossible = UnusualRows(
                messages=[
                    f"The fit takes the values of {listing(self.fit.names)} in {count:,} of the new rows "
                    "to be impossible, so their density is zero. Its summary has the bounds and inequalities."
                ]
            )
            self.unusual += impossible
            self._warn(impossible)
        return logs

    def _grid(self, y: Any) -> dict[int, tuple[Floats, Any]]:
        """Each response's points and their labels, in the user's order."""
        fit = self.fit
        if not isinstance(y, Mapping) or len(y) != len(fit.margins):
            example = ", ".join(f"{name!r}: …" for name in fit.names)
            raise InputError(
                f"`y` must give every response a value or a list of them, as in y={{{example}}}. For one "
                f"response alone, use .cde.marginal({fit.names[0]!r})."
            )
        by_place = {fit.place("y", name): values for name, values in y.items()}
        return {each: fit.margins[each].family.points(by_place[each]) for each in fit.order.tolist()}

    def at(self, method: str, y: Any) -> xr.DataArray:
        """The `pdf` or `logpdf` at each row's own responses, or on the grid `y`, with a dim for each."""
        scale = np.exp if method == "pdf" else np.asarray
        if y is None:
            return self._labelled(scale(self._own_logs()), method)
        grid = self._grid(y)
        shape = [len(points) for points, _ in grid.values()]
        require_room(self.n, prod(shape) * len(shape))
        mesh = dict(
            zip(grid, np.meshgrid(*(points for points, _ in grid.values()), indexing="ij"), strict=True)
        )
        points = np.column_stack([mesh[each].ravel() for each in sorted(mesh)])
        logs = self._ask("logpdf", np.broadcast_to(points, (self.n, *points.shape)))
        dims = [f"{name}_value" if name in ("obs", "obs_label") else str(name) for name in self.fit.names]
        labels = {dim: each for dim, (_, each) in zip(dims, grid.values(), strict=True)}
        rows = self._labelled(np.zeros(self.n), method).coords
        coords: dict[Any, Any] = {**rows, **{dim: np.atleast_1d(each) for dim, each in labels.items()}}
        array = xr.DataArray(scale(logs).reshape(self.n, *shape), coords, ["obs", *dims], method)
        return array.squeeze([dim for dim, each in labels.items() if not np.ndim(each)])

    def means(self, strict: bool = True) -> dict[int, Floats]:
        """Those of the margins. If not `strict`, a response whose levels are words is left out."""
        means = {}
        for place in self.fit.order.tolist():
            family = self.fit.margins[place].family
            if _has_mean(family.response.encoding):
                means[place] = family.mean(partial(self.ask_margin, place))[:, 0]
            elif strict:
                raise InputError(
                    f"The levels of {family.response.name!r} are not numbers, so there is no joint mean. Use "
                    f".cde.marginal({family.response.name!r}).cde.probability()."
                )
        return means

    def mean(self) -> xr.DataArray:
        means = np.column_stack(list(self.means().values()))
        return self._labelled(means, "mean", response=name_labels(self.fit.names))

    def draws(self, size: int, seed: int, rows_before: int = 0) -> list[Any]:
        """(rows, size) for each response in the user's order, whatever blocks a table is cut into."""
        width = size * self.fit.model.uniforms
        require_room(self.n, width)
        generator = np.random.Generator(np.random.PCG64(seed).advance(rows_before * width))
        draws = self._ask(
            "draw", generator.uniform(1e-12, 1 - 1e-12, (self.n, size, self.fit.model.uniforms))
        )
        return [self.fit.margins[each].response.labels(draws[..., each]) for each in self.fit.order]

    def sample(self, size: int, seed: int) -> xr.DataArray:
        draws = np.stack(self.draws(size, seed), axis=2)
        return self._labelled(draws, "sample", draw=np.arange(size), response=name_labels(self.fit.names))

    def evaluate(self) -> xr.Dataset:
        if not self.n:
            raise InputError("evaluate needs at least one row.")
        alone = sum(self.ask_margin(each, "logpdf", self.y[:, [each]]) for each in self.fit.model.responses)
        values = mean_and_error("log_score", self._own_logs())
        values |= mean_and_error("independent_log_score", np.ravel(alone))
        return labelled(EVALUATION, values, {}, {"result": "evaluation", "rows": self.n})


@dataclass(frozen=True)
class _JointBlockPredictor(BlockAnswers):
    noun = "predictions"
    fit: JointFit
    request: PredictionRequest

    def read(self, table: Table) -> JointPrediction:
        return JointPrediction(self.fit, table, self.request.observed, quiet=True)

    def columns(self, rows: JointPrediction, start: int) -> tuple[dict[str, Any], UnusualRows]:
        return dict(self._answers(rows, start)), rows.unusual

    def _answers(self, rows: JointPrediction, start: int) -> Iterator[tuple[str, Any]]:
        fit, request = self.fit, self.request
        by_default = not (request.mean or request.pdf or request.logpdf or request.sample)
        means = rows.means(strict=request.mean) if request.mean or by_default else {}
        for place in fit.order.tolist():
            family = fit.margins[place].family
            if place in means:
                yield f"mean_{family.response.name}", means[place]
            elif by_default:
                shares = family.probabilities(partial(rows.ask_margin, place))
                for level, values in zip(family.response.labels(family.levels()), shares.T, strict=True):
                    yield f"probability_{family.response.name}_{level}", values
        for method in (each for each in ("pdf", "logpdf") if getattr(request, each)):
            array = rows.at(method, request.y)
            for index in np.ndindex(array.shape[1:]):
                places = zip(array.dims[1:], index, strict=True)
                point = "".join(f"_{dim}={to_label(array[dim].values.tolist()[at])}" for dim, at in places)
                yield method + point, array.values[:, *index]
        if request.sample:
            draws = rows.draws(request.sample, request.seed, start)
            for draw in range(request.sample):
                yield from (
                    (f"sample_{draw}_{name}", each[:, draw])
                    for name, each in zip(fit.names, draws, strict=True)
                )


class JointTablePrediction(TableAnswers):
    def __init__(self, fit: JointFit, new: Any, keep: Any, request: PredictionRequest) -> None:
        for name in (each.name for each in fields(request) if each.name not in _JOINT_OPTIONS):
            if getattr(request, name) is not None and getattr(request, name) is not False:
                raise for_one_response(f"`{name}`", fit.names)
        self._fit = fit
        self._request = request
        responses = [each.response.encoding for each in fit.margins]
        needed = [*fit.inputs, *(each.source for each in responses if request.observed)]
        super().__init__(new, keep, needed, [*fit.regressors.predictors, *responses], fit.regressors.alleles)

    def _plan(self, runner: Runner, blocks: RowBlocks) -> tuple[BlockAnswers, int]:
        request = self._request
        grid = prod(map(np.size, request.y.values())) if isinstance(request.y, Mapping) else 1
        seconds, width = joint_row_cost(self._fit.model, (request.sample or 0) + grid, 0)
        height = block_height(runner, blocks, seconds, width + len(self._needed))
        return _JointBlockPredictor(blocks.kept, self._fit, request), height

    def _warnings(self, unusual: UnusualRows) -> list[str]:
        return unusual.warnings(self._fit.regressors)

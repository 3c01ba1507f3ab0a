"""The multi-layer perceptron of section 4.2: 64 and 32 ReLU units, Adam, batches of 32, 100 epochs.

It is compiled because batches this small spend nearly all their time in the interpreter otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.special import expit

from distcde.kernels.jit import compilable, jit
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.one_hot import OneHot
from distcde.learners.stored_arrays import read

# The paper's settings.
HIDDEN = (64, 32)
RATE = 1e-3
BATCH = 32
EPOCHS = 100


@dataclass(frozen=True)
class Network:
    """index(x) = W₃·relu(W₂·relu(W₁x + b₁) + b₂) + b₃, for a standardised x.

    Each layer is (inputs + 1, outputs), with the biases in its last row.
    """

    layers: tuple[Floats, ...]
    binary: bool
    centres: Floats  # of the columns, then of the response
    scales: Floats

    def predict(self, x: Floats) -> Floats:
        signal = (x - self.centres[:-1]) / self.scales[:-1]
        for layer in self.layers[:-1]:
            signal = np.maximum(signal @ layer[:-1] + layer[-1], 0)
        index = signal @ self.layers[-1][:-1, 0] + self.layers[-1][-1, 0]
        return expit(index) if self.binary else self.centres[-1] + self.scales[-1] * index


@dataclass(frozen=True)
class NetworkModel(Model):
    one_hot: OneHot
    network: Network

    def predict(self, x: Floats) -> Floats:
        return self.network.predict(self.one_hot(x))

    def to_arrays(self) -> Arrays:
        network = self.network
        arrays = {
            "binary": np.array([int(network.binary)]),
            "centres": network.centres,
            "scales": network.scales,
        }
        layers = {f"layer{at}": each for at, each in enumerate(network.layers)}
        return self.one_hot.to_arrays() | arrays | layers

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        one_hot = OneHot.from_arrays(arrays)
        sizes = (len(one_hot.sources), *HIDDEN, 1)
        layers = tuple(read(arrays, f"layer{at}", (a + 1, b)) for at, (a, b) in enumerate(pairwise(sizes)))
        centres, scales = (read(arrays, key, (sizes[0] + 1,)) for key in ("centres", "scales"))
        return cls(one_hot, Network(layers, bool(read(arrays, "binary", (1,))[0]), centres, scales))


@dataclass(frozen=True)
class NetworkLearner(Learner):
    """The multi-layer perceptron of Mei, Ouyang and Yang, section 4.2. `Network` has its formula."""

    name = "mlp"

    def _fit(self, examples: Examples) -> Model:
        one_hot = OneHot.learn(examples.x, examples.kinds)
        x = one_hot(examples.x)
        network = fit_network(x, examples.y, examples.weights, examples.binary, examples.seed)
        return NetworkModel(one_hot, network)


def fit_network(x: Floats, y: Floats, weights: Floats, binary: bool, seed: int) -> Network:
    """Minimise the weighted squared error, or log loss, on standardised columns and response."""
    table = np.column_stack([x, y])
    centres = table.mean(axis=0)
    scales = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
    if binary:
        centres[-1], scales[-1] = 0.0, 1.0
    table = (table - centres) / scales
    inputs, response = compilable(table[:, :-1]), compilable(table[:, -1])
    rng = np.random.default_rng(seed)
    adam = Adam(initial_layers(x.shape[1], rng))
    for _ in range(EPOCHS):
        adam.epoch(inputs, response, weights / weights.mean(), binary, rng.permutation(len(y)))
    return Network(adam.layers, binary, centres, scales)


def initial_layers(columns: int, rng: np.random.Generator) -> list[Floats]:
    """Uniform on ±1/√inputs, as PyTorch starts them."""
    return [rng.uniform(-1, 1, (a + 1, b)) / np.sqrt(a) for a, b in pairwise((columns, *HIDDEN, 1))]


class Adam:
    """Three layers and Adam's state. Rows of `_state` hold all parameters, their gradient and two moments."""

    def __init__(self, layers: list[Floats]) -> None:
        self._state = np.zeros((4, sum(layer.size for layer in layers)))
        self._state[0] = np.concatenate([layer.ravel() for layer in layers])
        cuts = np.cumsum([layer.size for layer in layers])[:-1]
        self.layers, self._gradients = (
            tuple(part.reshape(layer.shape) for part, layer in zip(np.split(row, cuts), layers, strict=True))
            for row in self._state[:2]
        )
        self._steps = 0

    def epoch(self, x: Floats, y: Floats, weights: Floats, binary: bool, order: Ints) -> None:
        rows = compilable(x[order]), compilable(y[order]), compilable(weights[order])
        self._steps = _epoch(*rows, binary, self.layers, self._gradients, self._state, self._steps)


@jit
def _forward(inputs: Floats, layer: Floats, rectify: bool) -> Floats:
    outputs = np.dot(inputs, layer[:-1])
    biases, floor = layer[-1], 0.0 if rectify else -np.inf
    for row in range(len(outputs)):
        for unit in range(len(biases)):
            outputs[row, unit] = max(outputs[row, unit] + biases[unit], floor)
    return outputs


@jit
def _backward(inputs: Floats, layer: Floats, errors: Floats, gradient: Floats, onward: bool) -> Floats:
    """Fill the layer's gradient; with `onward`, return the errors of the ReLU units that fed it."""
    np.dot(inputs.T, errors, gradient[:-1])
    for unit in range(errors.shape[1]):
        total = 0.0
        for row in range(len(errors)):
            total += errors[row, unit]
        gradient[-1, unit] = total
    if not onward:
        return errors
    earlier = np.dot(errors, layer[:-1].T)
    for row in range(len(earlier)):
        for unit in range(earlier.shape[1]):
            earlier[row, unit] *= inputs[row, unit] > 0
    return earlier


@jit
def _adam(parameters: Floats, gradient: Floats, first: Floats, second: Floats, step: int) -> None:
    rate, unbias = RATE / (1 - 0.9**step), 1 / (1 - 0.999**step)
    for k in range(len(parameters)):
        mean = 0.9 * first[k] + 0.1 * gradient[k]
        # A dead unit's mean decays into denormal numbers, which are very slow.
        first[k] = mean if abs(mean) > 1e-200 else 0.0
        second[k] = max(0.999 * second[k] + 0.001 * gradient[k] * gradient[k], 1e-200)
        parameters[k] -= rate * first[k] / (np.sqrt(second[k] * unbias) + 1e-8)


@jit
def _epoch(
    x: Floats,
    y: Floats,
    weights: Floats,
    binary: bool,
    layers: tuple[Floats, ...],
    gradients: tuple[Floats, ...],
    state: Floats,
    step: int,
) -> int:
    for start in range(0, len(y), BATCH):
        batch = x[start : start + BATCH]
        lower = _forward(batch, layers[0], True)
        upper = _forward(lower, layers[1], True)
        errors = _forward(upper, layers[2], False)
        for row in range(len(batch)):
            index, observed = errors[row, 0], y[start + row]
            slope = 1 / (1 + np.exp(-index)) - observed if binary else 2 * (index - observed)
            errors[row, 0] = slope * weights[start + row] / len(batch)
        errors = _backward(upper, layers[2], errors, gradients[2], True)
        errors = _backward(lower, layers[1], errors, gradients[1], True)
        _backward(batch, layers[0], errors, gradients[0], False)
        step += 1
        _adam(state[0], state[1], state[2], state[3], step)
    return step

"""Gradient descent with early stopping: the only place that uses TensorFlow.

The state is plain tensors and all randomness comes from a NumPy generator, so no global seed or setting is touched.
"""

import os
import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..core.monomials import Array
from .loss import Targets, event_losses
from .network import Inputs, forward

MOST_ROUNDS = 100
_BATCH = 256
_STEPS_PER_ROUND = (25, 600)
_LEARNING_RATE = 3e-3
_WEIGHT_DECAY = 0.05
_PATIENCE = 2
_SLOWDOWNS = 3
_CHUNK = 8192


class Examples(NamedTuple):
    inputs: Inputs
    targets: Targets

    def take(self, rows: Any) -> "Examples":
        return Examples(Inputs(*(a[rows] for a in self.inputs)), Targets(*(a[rows] for a in self.targets)))


class _State(NamedTuple):
    """Adam's state, and a running average of the layers, which is much less noisy than the layers themselves."""

    step: Any
    layers: list[Any]
    momentum: list[Any]
    power: list[Any]
    average: list[Any]


def _by_importance(examples: Examples) -> tuple[Examples, Array]:
    """The examples with weights of one size, and the cumulative probabilities of drawing them that make up for it.

    A rare heavy event then acts as many small steps instead of one jolt, with nothing clipped.
    """
    constant, linear, quadratic = examples.targets
    size = np.abs(constant) + np.abs(linear).mean(axis=1) + 0.25 * np.abs(quadratic).mean(axis=(1, 2))
    factor = np.divide(size.mean(), size, out=np.zeros_like(size), where=size > 1e-20)
    targets = Targets(constant * factor, linear * factor[:, None], quadratic * factor[:, None, None])
    cumulative = np.cumsum(size, dtype=np.float64)
    return Examples(examples.inputs, targets), cumulative / cumulative[-1]


def _import_tensorflow() -> Any:
    """TensorFlow, without the notices that its libraries print as they load, before any log level applies."""
    if "tensorflow" in sys.modules or sys.__stderr__ is None:
        return import_module("tensorflow")
    sys.__stderr__.flush()
    terminal = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        return import_module("tensorflow")
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)


def _losses(layers: Sequence[Any], examples: Examples, half_ratio: Any, tf: Any) -> Any:
    return event_losses(*forward(layers, examples.inputs, tf.sigmoid, tf), examples.targets, half_ratio, tf)


def _descend(state: _State, batches: Examples, half_ratio: Any, rate: Any) -> _State:
    """One step of AdamW for each batch."""
    tf = _import_tensorflow()
    steps = tf.shape(batches.targets.constant)[0]

    def advance(index: Any, state: _State) -> tuple[Any, _State]:
        with tf.GradientTape() as tape:
            tape.watch(state.layers)
            loss = tf.reduce_mean(_losses(state.layers, batches.take(index), half_ratio, tf))
        gradients = tape.gradient(loss, state.layers)
        step = state.step + 1
        # Adam's bias correction, and a warm-up.
        size = rate * tf.sqrt(1 - 0.99**step) / (1 - 0.9**step) * tf.minimum(step / 50, 1.0)
        momentum = [0.9 * old + 0.1 * new for old, new in zip(state.momentum, gradients, strict=True)]
        power = [0.99 * old + 0.01 * new * new for old, new in zip(state.power, gradients, strict=True)]
        layers = [
            layer * (1 - rate * _WEIGHT_DECAY) - size * mean * tf.math.rsqrt(square + 1e-16)
            for layer, mean, square in zip(state.layers, momentum, power, strict=True)
        ]
        share = 1 / tf.minimum(tf.cast(steps, tf.float32), 1 + step / 4)
        average = [old + share * (new - old) for old, new in zip(state.average, layers, strict=True)]
        return index + 1, _State(step, layers, momentum, power, average)

    return tf.while_loop(lambda index, _: index < steps, advance, (0, state), parallel_iterations=1)[1]


@lru_cache(maxsize=8)
def _compiled_descent(layer_shapes: tuple[tuple[int, ...], ...], n_couplings: int) -> Any:
    """The graph for networks of one shape; tracing it takes longer than training a small one."""
    tf = _import_tensorflow()
    layers, scalar = [tf.TensorSpec(shape) for shape in layer_shapes], tf.TensorSpec(())
    features, constant, vector, matrix = (
        tf.TensorSpec((None, _BATCH, *shape)) for shape in (layer_shapes[0][:1], (), (n_couplings,), (n_couplings,) * 2)
    )
    batches = Examples(Inputs(features, vector, matrix), Targets(constant, vector, matrix))
    signature = [_State(scalar, layers, layers, layers, layers), batches, tf.TensorSpec((n_couplings,)), scalar]
    return tf.function(_descend, input_signature=signature, autograph=False)


def _score(layers: Sequence[Any], examples: Examples, half_ratio: Array, tf: Any) -> float:
    total = 0.0
    for first in range(0, len(examples.targets.constant), _CHUNK):
        chunk = tf.nest.map_structure(tf.constant, examples.take(slice(first, first + _CHUNK)))
        total += _losses(layers, chunk, half_ratio, tf).numpy().sum(dtype=np.float64)
    return total


def train(
    layers: Sequence[Array],
    lessons: Examples,
    monitors: Examples,
    half_ratio: Array,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> list[Array]:
    """The layers that do best on `monitors` while they learn from `lessons`; at worst, the initial ones.

    `report` is told how many of the `MOST_ROUNDS` rounds have been done or spared since its last call.
    """
    tf = _import_tensorflow()
    descend = _compiled_descent(tuple(layer.shape for layer in layers), len(half_ratio))
    lessons, cumulative = _by_importance(lessons)
    steps = int(np.clip(len(cumulative) // _BATCH, *_STEPS_PER_ROUND))
    best = [tf.constant(layer) for layer in layers]
    zeros = [tf.zeros_like(layer) for layer in best]
    state = _State(tf.constant(0.0), best, zeros, zeros, best)
    lowest, stalled, slowdowns = _score(best, monitors, half_ratio, tf), 0, 0
    for done in range(1, MOST_ROUNDS + 1):
        # Evenly spaced draws visit each event as nearly in proportion as can be.
        draws = (np.arange(steps * _BATCH) + rng.random()) / (steps * _BATCH)
        rows = rng.permutation(np.searchsorted(cumulative, draws)).reshape(steps, _BATCH)
        state = descend(state, lessons.take(rows), half_ratio, tf.constant(_LEARNING_RATE / 3**slowdowns))
        score = _score(state.average, monitors, half_ratio, tf)
        if os.environ.get("DBG"):
            print(done, slowdowns, score / len(monitors.targets.constant), flush=True)
        report(1)
        stalled += 1
        if score < lowest:
            best, lowest, stalled = state.average, score, 0
        if stalled == _PATIENCE:
            stalled, slowdowns = 0, slowdowns + 1
        if slowdowns == _SLOWDOWNS or not np.isfinite(score):
            report(MOST_ROUNDS - done)
            break
    return [layer.numpy() for layer in best]

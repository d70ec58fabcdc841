"""Draw and fit toys in batches. Workers receive arrays only, and never import zfit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._version import __version__
from ..core import checks
from ..core.archive import Saveable
from ..core.batches import batch_rng, run_batches
from ..core.errors import TGCError
from ..core.monomials import Array
from ..likelihood.binned import BinnedTerm
from ..likelihood.joint import Data
from ..likelihood.sampling import Source, draw_data
from ..solvers.estimator import Estimator, Status, errors_of, quoted_errors
from ..solvers.threads import one_thread

_NUMBERS_PER_BATCH = 4_000_000
#: Streams of random numbers, so that one seed gives independent toys for different purposes.
STUDY, BELT, GOODNESS, ALTERNATIVE = range(4)


@dataclass(frozen=True, eq=False)
class Toys(Saveable):
    """One row for each toy. `q` and `ordering` have a column for each tested point."""

    params: Array
    nll: Array
    status: Array
    errors: Array
    asymmetric: Array
    q: Array
    ordering: Array
    counts: Array

    @property
    def failed(self) -> Array:
        return self.status >= Status.NOT_CONVERGED

    @classmethod
    def join(cls, parts: Sequence[Toys]) -> Toys:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class Experiment:
    """Toys at one true point, each tested at the couplings in `tests`."""

    sources: tuple[Source, ...]
    truth: Array
    tests: tuple[Mapping[int, float], ...] = ()

    def draw(self, seed: int, key: Sequence[int], n_couplings: int, size: int) -> Data:
        return draw_data(self.sources, batch_rng(seed, *key), self.truth, n_couplings, size)


@dataclass(frozen=True, eq=False)
class Job:
    """`batches` holds the experiment and the key of the random stream of each batch."""

    estimator: Estimator
    experiments: Sequence[Experiment]
    batches: Sequence[tuple[int, tuple[int, ...]]]
    seed: int
    with_errors: bool


def fit_batch(job: Job, index: int, size: int) -> Toys:
    which, key = job.batches[index]
    experiment, estimator = job.experiments[which], job.estimator
    k = estimator.domain.n_couplings
    with one_thread():
        data = experiment.draw(job.seed, key, k, size)
        solution = estimator.solve(data)
        errors, asymmetric = np.empty((size, 0)), np.empty((size, 0, 2))
        if job.with_errors:
            errors, asymmetric = errors_of(solution)
            errors = quoted_errors(errors, asymmetric, estimator.domain)
        tested = np.array([estimator.statistic(data, solution, test) for test in experiment.tests]).reshape(-1, 2, size)
    counts = np.column_stack([source.counts(term) for source, term in zip(experiment.sources, data.terms, strict=True)])
    status = solution.status.astype(np.int8)
    if not all(getattr(term, "extended", True) for term in estimator.likelihood.terms):
        status[counts.sum(axis=1) == 0] = Status.TOO_FEW_EVENTS
    tested[:, :, status == Status.TOO_FEW_EVENTS] = np.nan
    return Toys(solution.params, solution.nll, status, errors, asymmetric, tested[:, 0].T, tested[:, 1].T, counts)


def toys_per_batch(estimator: Estimator, experiment: Experiment, wanted: int | None = None) -> int:
    """The user's batch size, or one that depends on the model alone and keeps a batch within some 100 MB."""
    if wanted is not None:
        if checks.whole("batch_size", wanted) > checks.MAX_TOYS_PER_BATCH:
            raise TGCError(
                f"batch_size {wanted} exceeds the limit of {checks.MAX_TOYS_PER_BATCH} toys per batch. "
                "Lower it: n may be as large as you like."
            )
        return int(wanted)
    most = 200
    if estimator.is_tabulated:
        most = 5000 if isinstance(estimator.likelihood.terms[0], BinnedTerm) else 1000
    numbers = sum(source.numbers_per_toy(experiment.truth) for source in experiment.sources)
    return int(np.clip(_NUMBERS_PER_BATCH // numbers, 1, most))


def run(
    estimator: Estimator,
    experiments: Sequence[Experiment],
    sizes: Sequence[int],
    *,
    seed: int,
    stream: int,
    first_batch: int = 0,
    with_errors: bool = False,
    identity: Any = None,
    label: str = "toys",
    **how: Any,
) -> list[Toys]:
    """The toys of each experiment, in batches of these sizes. `how` is executor, progress and checkpoint."""
    batches = [
        (which, (stream, which, first_batch + index))
        for which in range(len(experiments))
        for index in range(len(sizes))
    ]
    job = Job(estimator, experiments, batches, checks.whole("seed", seed, 0), with_errors)
    layout = len(sizes) if len(experiments) > 1 else 0
    identity = [identity, __version__, job.seed, stream, first_batch, layout, [each.truth for each in experiments]]
    with one_thread():
        estimator.prepare()
        parts = list(
            run_batches(
                fit_batch, job, list(sizes) * len(experiments), label=label, unit="toys", identity=identity, **how
            )
        )
    return [Toys.join(parts[start : start + len(sizes)]) for start in range(0, len(parts), len(sizes))]

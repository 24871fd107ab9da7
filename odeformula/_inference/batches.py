"""Long work in batches, through joblib, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._errors import FormulaError
from .._observations.problem import Problem

T = TypeVar("T")

# Cells in one batch: enough to hide Python's overhead, few enough to stay in the cache.
_DIRECT_CELLS, _ITERATIVE_CELLS = 40_000, 8_000
# Fits in one batch, however small they are, so that the work still spreads over the workers.
_DIRECT_FITS, _ITERATIVE_FITS = 2000, 250
_QUIET_SECONDS = 1  # work that ends sooner shows no bar


def largest_batch(problem: Problem, direct: bool) -> int:
    """How many fits like those of `problem` to stack at most."""
    cells = problem.group * problem.times.shape[1] * len(problem.system.states)
    room, most = (_DIRECT_CELLS, _DIRECT_FITS) if direct else (_ITERATIVE_CELLS, _ITERATIVE_FITS)
    return max(1, min(room // cells, most))


def batch_sizes(total: int, problem: Problem, direct: bool) -> list[int]:
    """How to split `total` fits like those of `problem`.

    The split never depends on `n_jobs`, so neither do the results.
    """
    count = -(-total // largest_batch(problem, direct))
    return [total // count + (i < total % count) for i in range(count)]


def _is_whole(value: Any) -> bool:
    return isinstance(value, (int, np.integer)) and not isinstance(value, bool)


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and not (_is_whole(n_jobs) and n_jobs != 0):
        raise FormulaError(f"`n_jobs` is a number of workers, or -1 for all cores, not {n_jobs!r}.")


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63)
    if seed is not None and not (_is_whole(seed) and seed >= 0):
        raise FormulaError(
            f"`seed` is a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        )
    # A fresh seed is short enough to be read off a summary and typed in again.
    return np.random.SeedSequence(
        int(np.random.default_rng().integers(2**32) if seed is None else seed)
    )


def run_batches(
    function: Callable[..., T],
    arguments: Iterator[tuple[Any, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    label: str,
) -> list[T]:
    """`function` of each batch's arguments, in order. Ctrl-C stops the workers and is raised."""
    check_jobs(n_jobs)
    if n_jobs == 1 and _on_dask():
        n_jobs = -1
    if n_jobs == 1:
        outputs = (function(*batch) for batch in arguments)
    else:
        outputs = _from_workers(function, arguments, n_jobs)
    with closing(outputs):
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        return _with_bar(outputs, sizes, label) if watched and len(sizes) > 1 else list(outputs)


def _on_dask() -> bool:
    """Whether the caller has chosen joblib's Dask back end, which only a loaded joblib allows."""
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


def _from_workers(
    function: Callable[..., T], arguments: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> Generator[T, None, None]:
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    # No memory maps: they are read-only, and a batch is small.
    parallel = Parallel(
        n_jobs, return_as="generator" if streams else "list", batch_size=1, max_nbytes=None
    )
    # Arguments travel inside the task. Dask would park a bare array on a worker, and lose it for
    # good with that worker.
    yield from parallel(delayed(partial(function, *batch))() for batch in arguments)


def _with_bar(outputs: Iterator[T], sizes: Sequence[int], label: str) -> list[T]:
    from tqdm.auto import tqdm

    results = []
    with tqdm(total=sum(sizes), desc=label, unit="fit", delay=_QUIET_SECONDS, leave=False) as bar:
        for result, size in zip(outputs, sizes):
            results.append(result)
            bar.update(size)
    return results

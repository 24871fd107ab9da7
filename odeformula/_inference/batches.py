"""Long work in batches, through joblib, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from .._errors import FormulaError
from .._observations.problem import Problem

T = TypeVar("T")

# Cells in one batch: enough to hide Python's overhead, few enough to stay in the cache.
_DIRECT_CELLS, _ITERATIVE_CELLS = 40_000, 8_000


def batch_sizes(total: int, problem: Problem, direct: bool) -> list[int]:
    """How to split `total` fits like those of `problem`.

    The split never depends on `n_jobs`, so neither do the results.
    """
    cells = problem.group * problem.times.shape[1] * len(problem.system.states)
    most = int(
        np.clip(
            (_DIRECT_CELLS if direct else _ITERATIVE_CELLS) // cells, 1, 2000 if direct else 250
        )
    )
    count = -(-total // most)
    return [total // count + (i < total % count) for i in range(count)]


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
        raise FormulaError(f"`n_jobs` is a number of workers, or -1 for all cores, not {n_jobs!r}.")


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if seed is not None and (not isinstance(seed, (int, np.integer)) or seed < 0):
        raise FormulaError(
            f"`seed` is a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        )
    return np.random.SeedSequence(seed)


def run_batches(
    function: Callable[..., T],
    arguments: Iterator[tuple[Any, ...]],
    sizes: Sequence[int],
    n_jobs: int | None,
    label: str,
) -> list[T]:
    """`function` of each batch's arguments, in order. Ctrl-C stops the workers and is raised."""
    check_jobs(n_jobs)
    if len(sizes) == 1 and n_jobs == 1:
        return [function(*next(arguments))]
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    results = []
    with tqdm(
        total=sum(sizes), desc=label, unit="fit", disable=not watched, delay=1, leave=False
    ) as bar:
        outputs = _outputs(function, arguments, n_jobs)
        try:
            for i, result in enumerate(outputs):
                results.append(result)
                bar.update(sizes[i])
        finally:
            outputs.close()
    return results


def _outputs(
    function: Callable[..., T], arguments: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> Any:
    # With joblib loaded, the caller may have chosen a back end such as Dask's.
    backend = (
        sys.modules["joblib"].parallel.get_active_backend()[0] if "joblib" in sys.modules else None
    )
    chosen = type(backend).__name__ == "DaskDistributedBackend"
    if n_jobs == 1 and not chosen:
        return (function(*batch) for batch in arguments)
    from joblib import Parallel, delayed

    streams = backend is None or backend.supports_return_generator
    parallel = Parallel(
        -1 if chosen and n_jobs == 1 else n_jobs,
        return_as="generator" if streams else "list",
        batch_size=1,
        max_nbytes=None,
    )
    outputs = parallel(delayed(function)(*batch) for batch in arguments)
    return outputs if streams else (output for output in outputs)

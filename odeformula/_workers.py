"""Long work: on several workers through joblib, with seeds, and with a progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ._errors import FormulaError
from ._types import Array

T = TypeVar("T")

_QUIET_SECONDS, _QUIET_FIT_SECONDS = 1, 2  # batches, and one fit, that end sooner show no bar


def _is_whole(value: Any) -> bool:
    return isinstance(value, (int, np.integer)) and not isinstance(value, bool)


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and not (_is_whole(n_jobs) and n_jobs != 0):
        raise FormulaError(f"`n_jobs` is a number of workers, or -1 for all cores, not {n_jobs!r}.")


def worker_count(n_jobs: int | None) -> int:
    """How many threads `n_jobs` stands for."""
    if n_jobs is None:
        return 1
    from joblib import cpu_count

    return int(n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1))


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
    with closing(outputs_of(function, arguments, n_jobs)) as outputs:
        return (
            _with_bar(outputs, sizes, label) if _is_watched() and len(sizes) > 1 else list(outputs)
        )


def outputs_of(
    function: Callable[..., T], arguments: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> Generator[T, None, None]:
    """The same, each as it comes. With one worker, what is not asked for is not run."""
    check_jobs(n_jobs)
    if n_jobs in (None, 1) and _on_dask():
        n_jobs = -1
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return (function(*batch) for batch in arguments)
    return _from_workers(function, arguments, n_jobs)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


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


class Progress:
    """Of one iterative fit. `disp` prints every step; None shows a bar to a person who waits."""

    def __init__(self, disp: bool | None, most: int) -> None:
        self.disp, self.most, self.count, self.began = disp, most, 0, time.monotonic()
        self.bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def step(self, values: Array) -> None:
        self.count += 1
        if self.disp:
            print(f"Step {self.count}: objective {values.min():.6f}")
        self._show(None, f"step {self.count}")

    def starts(self, tried: int, llf: float, hits: int) -> None:
        words = f"best log-likelihood {llf:.3f}, reached {hits} time(s)"
        if self.disp:
            print(f"{tried} starts: {words}")
        self._show(tried, words)

    def _show(self, tried: int | None, words: str) -> None:
        due = self.disp is None and time.monotonic() - self.began > _QUIET_FIT_SECONDS
        if self.bar is None and due and _is_watched():
            from tqdm.auto import tqdm

            self.bar = tqdm(total=self.most, desc="fit", unit="start", leave=False)
        if self.bar is not None:
            self.bar.set_postfix_str(words, refresh=False)
            self.bar.update(0 if tried is None else tried - self.bar.n)

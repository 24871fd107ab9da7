"""Working on the fits of a stack, in any array or record that leads with fits or series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ._types import Array, Mask

T = TypeVar("T")


class Stacked:
    """A dataclass whose arrays all lead with an axis of fits, or of their series, fit by fit."""


def _mapped(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    if any(other is None for other in others):  # what only some of the parts have
        return None
    if isinstance(first, np.ndarray):
        return function(first, *others)
    if isinstance(first, list):
        return [_mapped(function, *parts) for parts in zip(first, *others)]
    if not isinstance(first, Stacked):
        return first
    result, rest = object.__new__(type(first)), [vars(other) for other in others]
    for name, value in vars(first).items():
        vars(result)[name] = _mapped(function, value, *[other[name] for other in rest])
    return result


def _by_fit(array: Array, fits: int) -> Array:
    return array.reshape(fits, len(array) // fits, *array.shape[1:])


def _flat(array: Array) -> Array:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def take(stack: T, index: Mask, fits: int) -> T:
    """The fits at `index` (positions, which may repeat, or a mask) of a stack of `fits`."""

    def picked(array: Array) -> Array:
        return array[index] if len(array) == fits else _flat(_by_fit(array, fits)[index])

    return _mapped(picked, stack)  # type: ignore[no-any-return]


def take_each(index: Mask, fits: int, *stacks: Any) -> list[Any]:
    return [take(stack, index, fits) for stack in stacks]


def put(stack: T, index: Mask, part: T, fits: int) -> T:
    """A copy of the stack with the fits at `index` replaced by those of `part`."""

    def replaced(array: Array, new: Array) -> Array:
        if len(array) == fits:
            out = array.copy()
            out[index] = new
            return out
        out = _by_fit(array, fits).copy()
        out[index] = new.reshape(out[index].shape)
        return _flat(out)

    return _mapped(replaced, stack, part)  # type: ignore[no-any-return]


def join(stacks: Sequence[T]) -> T:
    return _mapped(lambda *arrays: np.concatenate(arrays), *stacks)  # type: ignore[no-any-return]


def per_fit(array: Array | Mask, fits: int) -> Array:
    """Sum an array that leads with series over the series of each fit."""
    return array if len(array) == fits else _by_fit(array, fits).sum(axis=1)


def per_series(array: Array, series: int) -> Array:
    """Repeat an array that leads with fits for each of their series."""
    return array if len(array) == series else np.repeat(array, series // len(array), axis=0)


def summed_products(left: Array, right: Array, fits: int) -> Array:
    """Σ left′·right (F, j, k) over each fit's series, from (S, any, j) and (S, any, k)."""
    rows = len(left) // fits * left.shape[1]
    left, right = (a.reshape(fits, rows, a.shape[2]) for a in (left, right))
    return np.asarray(left.swapaxes(1, 2) @ right)


def at(array: Array, index: Array) -> Array:
    """array[s, index[s, i]] for every series s."""
    if len(array) == 1:
        return array.take(index[0], axis=1)
    return _flat(array).take(index + array.shape[1] * np.arange(len(array))[:, None], axis=0)


def solve_each(matrices: Array, right: Array) -> Array:
    """`np.linalg.solve` on a stack, with NaN in place of an error for a singular matrix."""
    if matrices.shape[-1] == 1:
        return right / matrices
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[..., None, None]
        safe = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(safe, right))

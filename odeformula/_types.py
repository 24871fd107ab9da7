"""Type aliases shared by every stage."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# NumPy's stubs cannot tell that `.any(axis=...)` gives an array, so a mask is left untyped.
Mask = Any

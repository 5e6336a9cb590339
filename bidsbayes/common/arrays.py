"""Names for the kinds of array that pass between the layers."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[Any]  # float32 for a run's data and its maps, float64 elsewhere
IntArray = NDArray[Any]
BoolArray = NDArray[Any]

"""Names for the array types that the packages pass around."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bits: TypeAlias = NDArray[np.uint8]  # one bit in each element
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Reals: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]

# Kernels take bits and complex numbers to have two axes, and the rest one, unless they are named so.
IndexRows: TypeAlias = Annotated[Indices, 2]
RealRows: TypeAlias = Annotated[Reals, 2]

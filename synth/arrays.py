"""The array type that the package works in."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

"""The type of numpy's arrays. Importing this loads numpy, which a scalar agent never does."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

"""Type names shared by the package."""

from typing import Any

import numpy as np

Array = np.ndarray
#: Anything that converts to an array of floats: a list, an array, an ot.Point or an ot.Sample.
Values = Any

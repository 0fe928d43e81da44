"""Loading an array whose size a file's header states."""

from typing import Any

import h5py
import numpy as np

from ...support.errors import Refusal


def loaded(variable: Any) -> np.ndarray:
    """The values of an HDF5 dataset or a netCDF variable, in this machine's byte order."""
    # No compression does better than about 1,000 to 1. HDF5 would fill what is not stored with zeros.
    if isinstance(variable, h5py.Dataset) and variable.nbytes > 2**20 + 2000 * variable.id.get_storage_size():
        raise Refusal(f"it is damaged: {variable.name!r} announces {variable.size:,} values, which are not stored.")
    values = np.asarray(variable[:])
    return values.astype(values.dtype.newbyteorder("="), copy=False)

"""The modules that released `pc_python_type` strings name, so that saved option dictionaries keep working."""

import sys

from ..algebra.preconditioners import augmented, schur, velocity
from ..support import cholesky

for _name, _module in {
    "cholesky": cholesky,
    "preconditioners": augmented,
    "schur": schur,
    "velocity": velocity,
}.items():
    sys.modules[f"{__package__}.{_name}"] = _module

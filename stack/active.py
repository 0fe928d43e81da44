"""Exit with 0 if this interpreter has Firedrake, and name what else `./run` would have installed."""

import sys
from importlib.util import find_spec

if find_spec("firedrake") is None:
    sys.exit(1)
missing = [name for name in ("gmsh", "h5netcdf", "matplotlib", "meshio", "tqdm", "xarray") if find_spec(name) is None]
if missing:
    print(f"run: this Firedrake environment lacks some packages: pip install {' '.join(missing)}", file=sys.stderr)

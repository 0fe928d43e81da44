"""Exit with 0 if this interpreter has Firedrake, and name what else `./run` would have installed."""

import re
import sys
from configparser import ConfigParser
from importlib.util import find_spec
from pathlib import Path

if find_spec("firedrake") is None:
    sys.exit(1)
setup = ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
missing = [name for name in re.findall(r"^\w+", setup["options"]["install_requires"], re.M) if find_spec(name) is None]
if missing:
    print(f"run: this Firedrake environment lacks some packages: pip install {' '.join(missing)}", file=sys.stderr)

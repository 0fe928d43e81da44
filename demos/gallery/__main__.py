"""Run demos, compare them with their references, and write their pages and pictures in docs/gallery."""

import argparse
import os
import subprocess
import sys
import time

from . import pages
from .catalogue import DEMOS, NAMES

parser = argparse.ArgumentParser(prog="python -m demos.gallery", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="the demos to run; by default all of them")
parser.add_argument("--words", action="store_true", help="run nothing, and only copy the docstrings into the pages")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"there is no demo {unknown.pop()!r}. The demos are: {', '.join(NAMES)}")
if arguments.words and arguments.names:
    parser.error("--words runs no demo, so it takes no names")

failed = []
for name in [] if arguments.words else arguments.names or NAMES:
    print(f"=== {name}", flush=True)
    # Each demo gets a process of its own, so that its time is the one that a user would see.
    command = [sys.executable, "-m", "demos.gallery.publish", name, str(time.time())]
    if subprocess.run(command, cwd=DEMOS.parent, env=os.environ | {"MPLBACKEND": "Agg"}).returncode:
        failed.append(name)
for path, text in pages.current().items():
    path.write_text(text, encoding="utf-8")
if failed:
    sys.exit(f"These demos failed, and keep their old pages: {', '.join(failed)}.")

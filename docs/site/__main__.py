"""Build the manual as a site. Any warning, such as a broken link, is an error. No demo is run."""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from . import contents

parser = argparse.ArgumentParser(prog="python -m docs.site", description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("build/site"), help="by default build/site")
parser.add_argument("--update", action="store_true", help="first write docs/api.md and the tutorial's notebook again")
arguments = parser.parse_args()
if arguments.update:
    for path, text in contents.derived().items():
        path.write_text(text, encoding="utf-8")

# The help of the commands is wrapped to this width.
os.environ["COLUMNS"] = "90"
with tempfile.TemporaryDirectory() as scratch:
    source, site = Path(scratch, "source"), Path(scratch, "site")
    contents.gather(source)
    options = ["--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent, "--doctree-dir", f"{scratch}/trees"]
    if status := build_main([str(word) for word in (*options, source, site)]):
        sys.exit(status)
    shutil.copytree(site, arguments.folder, dirs_exist_ok=True)
print(f"Open {arguments.folder / 'index.html'} in a browser.")

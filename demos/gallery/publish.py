"""One demo's run, from its script to its page."""

import contextlib
import sys
import tempfile
import time

from . import pages, pictures
from .catalogue import check, run


def publish(name: str, started: float) -> None:
    """Run a demo in an empty folder. Its page is written only if all its results are within their tolerances."""
    sys.argv = [f"{name}.py"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo = run(name)
        seconds = time.time() - started
        quantities = check(name, demo)
        print(f"{pages.table(quantities)}\n", flush=True)
        if wrong := [quantity.name for quantity in quantities if not quantity.holds]:
            sys.exit(f"These results of {name} are outside their tolerances: {'; '.join(wrong)}.")
        pages.write(name, pictures.save(name, demo, pages.IMAGES), quantities, seconds)


if __name__ == "__main__":
    publish(sys.argv[1], float(sys.argv[2]))

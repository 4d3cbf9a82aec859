"""Where the examples put their pictures: the folder given as an argument, or the current one."""

import sys
from pathlib import Path


def save(figure, name):
    path = Path(sys.argv[1] if sys.argv[1:] else ".") / name
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")

"""Extract the Python of a page: python tests/manual.py PAGE SCRIPT."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def code(page):
    return "\n\n".join(
        re.findall(r"^```python\n(.*?)^```", Path(page).read_text("utf-8"), re.S | re.M)
    )


def solving_part(script):
    """Return an example without its docstring and its drawing, as the gallery shows it."""
    text = Path(script).read_text("utf-8").split("\n\n\nif __name__")[0]
    return text.split('"""\n\n', 1)[1] + "\n"


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(code(sys.argv[1]), "utf-8")

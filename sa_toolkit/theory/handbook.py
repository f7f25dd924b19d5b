"""Keeps the handbook's statements equal to the theorems in the code.

A page marks a statement with `<!-- theorem: NAME -->` and `<!-- end -->` on lines of their own.
`python -m sa_toolkit.theory.handbook PAGE...` rewrites what lies between them.
"""

import re
import sys
from pathlib import Path

from sa_toolkit.files import write_text
from sa_toolkit.theory.catalog import theorem

STATEMENT = re.compile(r"^<!-- theorem: (\S+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def refreshed(page: str) -> str:
    """The page with each marked statement as the code has it."""
    return STATEMENT.sub(
        lambda m: f"<!-- theorem: {m[1]} -->\n{theorem(m[1]).markdown()}\n<!-- end -->", page
    )


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        write_text(path, refreshed(path.read_text(encoding="utf-8")))

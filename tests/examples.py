"""Run the Python blocks of a Markdown page in order: ``python tests/examples.py README.md``."""

import re
import sys
from pathlib import Path


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


if __name__ == "__main__":
    run(Path(sys.argv[1]))

"""Shared by the benchmark scripts: arguments, and tables written where the docs include them."""

import argparse
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def arguments(description, reps=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help="which tables to make; by default all")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    if reps:
        parser.add_argument("--reps", type=int, default=reps)
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--checkpoints", type=Path, help="a folder to resume from")
    return parser.parse_args()


def checkpoint(options, name):
    if options.checkpoints is None:
        return None
    options.checkpoints.mkdir(parents=True, exist_ok=True)
    return options.checkpoints / ("".join(filter(str.isalnum, name)) + ".jsonl")


def percent(share):
    return f"{100 * share:.1f}"


def publish(options, name, header, rows):
    """Print a Markdown table. With --write, also put it between its markers in the docs."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{name}\n\n{table}", flush=True)
    if not options.write:
        return
    start, end = f"<!-- table: {name} -->", "<!-- end of table -->"
    for page in DOCS.rglob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(start)
        if found:
            after = rest.partition(end)[2]
            page.write_text(f"{before}{start}\n\n{table}\n\n{end}{after}", encoding="utf-8")
            return
    raise SystemExit(f"No page under docs/ has the marker {start}")


def run_parts(options, parts):
    if unknown := set(options.parts) - set(parts):
        raise SystemExit(f"Unknown part {unknown.pop()!r}; choose from {', '.join(parts)}.")
    for name in options.parts or parts:
        parts[name](options)

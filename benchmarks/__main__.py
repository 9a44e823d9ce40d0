"""Measure vemx against its targets, and print a Markdown table."""

import argparse
from pathlib import Path

from benchmarks.processes import ROOT, Bench
from benchmarks.targets import GROUPS

parser = argparse.ArgumentParser(
    prog="./run bench",
    description=__doc__,
    epilog="groups:\n" + "\n".join(f"  {name:<12}{f.__doc__}" for name, f in GROUPS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("groups", nargs="*", metavar="GROUP", help="what to measure (default: all)")
parser.add_argument("--cells", type=float, default=1e5, help="the mesh's size (default: 1e5)")
parser.add_argument("--repeats", type=int, default=3, help="runs for each median (default: 3)")
parser.add_argument(
    "--folder",
    type=Path,
    default=ROOT / "build/bench",
    help="where the meshes and the peer are kept (default: build/bench)",
)
args = parser.parse_args()
if unknown := set(args.groups) - set(GROUPS):
    parser.error(f"there is no group {min(unknown)}. Choose from {', '.join(GROUPS)}.")
if not 100 <= args.cells <= 1e7 or args.repeats < 1:
    parser.error("--cells must lie between 100 and 1e7, and --repeats must be at least 1.")

bench = Bench(int(args.cells), args.repeats, args.folder.absolute())
print("| what | measured | figure | target | |\n| --- | --- | --- | --- | --- |")
for name in args.groups or GROUPS:
    for row in GROUPS[name](bench):
        print(row, flush=True)

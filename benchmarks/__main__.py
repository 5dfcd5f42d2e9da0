"""Run the benchmarks, and print each as a Markdown table. Plots go to .cache/bench."""

import argparse
import importlib

PARTS = (
    "private",
    "kernel",
    "jobs",
    "checks",
    "floats",
    "tails",
    "growth",
    "memory",
    "stored",
    "frozen",
    "pooled",
    "studies",
    "planner",
    "large_code",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, and no targets")
    args = parser.parse_args()
    if set(args.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    for name in args.parts or PARTS:
        part = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{part.__doc__}\n\n| work | ours | peer | ratio | target |\n{'|---' * 5}|")
        for row in part.rows(args.quick):
            print(f"| {' | '.join(row.cells(judged=not args.quick))} |", flush=True)


if __name__ == "__main__":
    main()

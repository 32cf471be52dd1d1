"""The command line."""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from . import chart, results, scale, speed, tables
from .lab import Lab, Settings, open_lab
from .race import race
from .shell import ROOT, Failure

SPEED = {row.name: row for row in speed.ROWS}
GROUPS: dict[str, list[str]] = {
    "speed": list(SPEED),
    "scale": list(scale.ROWS),
    "all": [*SPEED, *scale.ROWS],
    "none": [],
}


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _sizes(text: str) -> list[int]:
    return sorted({_positive(word) for word in text.split(",")})


def _path(text: str) -> Path:
    return Path(text).resolve()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures snapdir against its peers. Each row that is run replaces its earlier result.",
        epilog=f"Rows: {', '.join(GROUPS['all'])}. Groups of rows: {', '.join(GROUPS)}. "
        "SNAPDIR_UPSTREAM names an installed upstream snapdir; otherwise it is built when a row needs it.",
    )

    def option(flag: str, default: str, kind: Callable[[str], object], metavar: str, text: str) -> None:
        shown = default.removeprefix(f"{ROOT}/")
        parser.add_argument(flag, default=default, type=kind, metavar=metavar, help=f"{text} [{shown}]")

    parser.add_argument("rows", nargs="*", default=["all"], metavar="ROW", help="rows or groups to run [all]")
    parser.add_argument(
        "--binary", type=_path, metavar="FILE", help="the snapdir to measure [a release build]"
    )
    option("--data", f"{ROOT}/target/bench", _path, "DIR", "where inputs are kept and disk images made")
    option("--results", f"{ROOT}/bench/results.json", _path, "FILE", "where results accumulate")
    option("--runs", "3", _positive, "N", "rounds of each speed row")
    option("--scale-runs", "1", _positive, "N", "rounds of memory and entries")
    option("--members", "5,20", _sizes, "GIB,...", "memory: the sizes of the large files")
    option("--entries", "200000,2000000", _sizes, "N,N,...", "entries: the numbers of files")
    option("--store-objects", "2000000", _positive, "N", "big-store: its objects")
    option("--store-runs", "1000", _positive, "N", "big-store: the runs that write them")
    parser.add_argument("--no-floors", action="store_true", help="leave out the floors of the fetch rows")
    parser.add_argument(
        "--inputs-only", action="store_true", help="make the rows' inputs and measure nothing"
    )
    parser.add_argument("--docs", action="store_true", help="update docs/performance.md and its chart")
    args = parser.parse_intermixed_args()
    args.rows = list(dict.fromkeys(row for word in args.rows for row in GROUPS.get(word, [word])))
    if unknown := [row for row in args.rows if row not in GROUPS["all"]]:
        parser.error(f"no row is named {', '.join(unknown)}; --help lists them")
    if len(args.entries) < 2:
        parser.error("--entries needs two different numbers to compare")
    if args.store_objects < args.store_runs:
        parser.error("--store-objects must be at least --store-runs")
    if args.rows and os.geteuid() != 0:
        parser.error("measuring needs root, to format and mount loop devices")
    return args


def _release_build() -> Path:
    build = ["cargo", "build", "--release", "--locked", "--target-dir", "target"]
    if subprocess.run(build, cwd=ROOT).returncode != 0:
        raise Failure("the build failed")
    return ROOT / "target/release/snapdir"


def _make_inputs(lab: Lab, rows: list[str]) -> None:
    """All come first, so that no run shares the disk with the write-back of an input."""
    for row in rows:
        if row in SPEED:
            lab.inputs.get(SPEED[row].input)
        elif row == "memory":
            scale.memory_inputs(lab)
        elif row == "entries":
            for count in lab.settings.entries:
                lab.inputs.entries(count)


def _run(lab: Lab, row: str) -> results.Series:
    if row in scale.ROWS:
        return scale.ROWS[row](lab)
    return race(lab, SPEED[row].contenders(lab, lab.inputs.get(SPEED[row].input)))


def _measure(args: argparse.Namespace) -> list[str]:
    """Gives the rows that failed."""
    settings = Settings(
        binary=args.binary or _release_build(),
        data=args.data,
        runs=args.runs,
        scale_runs=args.scale_runs,
        floors=not args.no_floors,
        members=args.members,
        entries=args.entries,
        store_objects=args.store_objects,
        store_runs=args.store_runs,
    )
    failed = []
    with open_lab(settings) as lab:
        _make_inputs(lab, args.rows)
        for row in [] if args.inputs_only else args.rows:
            print(row, flush=True)
            start, series = time.monotonic(), None
            try:
                series = _run(lab, row)
            except Failure as failure:
                print(f"{row} FAILED: {failure}", file=sys.stderr)
                failed.append(row)
            results.save(args.results, row, series)
            print(f"  ({time.monotonic() - start:.0f} s in all)", flush=True)
    return failed


def main() -> None:
    args = _arguments()
    # So that disks are unmounted and servers stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    failed = _measure(args) if args.rows else []
    known = results.load(args.results)
    print("", *filter(None, tables.sections(known).values()), sep="\n\n")
    if args.docs:
        page = ROOT / "docs/performance.md"
        page.write_text(tables.fill_in(page.read_text(), known))
        page.with_suffix(".svg").write_text(chart.draw(tables.outcomes(known)))
    if failed:
        raise Failure(f"these rows failed: {', '.join(failed)}")


try:
    main()
except (Failure, OSError) as error:
    sys.exit(f"scripts/bench: {error}")
except KeyboardInterrupt:
    sys.exit(130)

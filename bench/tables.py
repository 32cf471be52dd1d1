"""The Markdown tables, and their place in the documentation."""

import re
from collections.abc import Iterable

from . import speed
from .race import FLOORS, OURS
from .results import Results, Series, cpu_seconds, peak_bytes, seconds
from .scale import EMPTY_STORE
from .shell import MIB, Failure

# 128 MiB, and the window of zstd's default level.
MOST_MEMORY = 130 * MIB
MOST_BYTES_PER_ENTRY = 250
MOST_GROWTH = 0.30
MOST_SLOWDOWN = 2.0


def _table(head: str, rows: Iterable[list[str]]) -> str:
    body = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {head} |", "|---" * (head.count("|") + 1) + "|", *body]) if body else ""


def _judged(figure: str, is_met: bool) -> str:
    return figure if is_met else f"{figure} (missed)"


def _mib(size: int) -> str:
    return f"{size / MIB:.0f} MiB"


def outcomes(results: Results) -> list[speed.Outcome]:
    return [speed.Outcome(row, results[row.name]["series"]) for row in speed.ROWS if row.name in results]


def _speed(results: Results) -> str:
    def cells(it: speed.Outcome) -> list[str]:
        times = [f"{seconds(it.series[label]):.2f} s" for label in (OURS, it.peer)]
        ratio = _judged(f"**{it.ratio:.2f}**", it.is_met)
        spread = f"{min(it.ratios):.2f}–{max(it.ratios):.2f}"
        return [it.row.work, it.peer, *times, ratio, spread, f"{it.row.target:.2f}"]

    return _table(
        "Work | Peer | snapdir | Peer's time | Ratio | Spread | Target", map(cells, outcomes(results))
    )


def _cost(results: Results) -> str:
    def cells(it: speed.Outcome) -> list[str]:
        both = it.series[OURS], it.series[it.peer]
        cpu, peak = [f"{cpu_seconds(each):.1f} s" for each in both], [_mib(peak_bytes(each)) for each in both]
        floors = [f"{seconds(it.series[label]):.2f} s" if label in it.series else "" for label in FLOORS]
        return [it.row.work, *cpu, *peak, *floors]

    head = "Work | CPU | Peer's CPU | Memory | Peer's memory | Decoding alone | Writing one file"
    return _table(head, map(cells, outcomes(results)))


def _memory(series: Series) -> str:
    peaks = {label: peak_bytes(samples) for label, samples in series.items()}
    rows = ([label, _judged(_mib(peak), peak <= MOST_MEMORY)] for label, peak in peaks.items())
    return _table(f"fetch of a .tar.zst with | Peak memory, target {_mib(MOST_MEMORY)}", rows)


def _entries(series: Series) -> str:
    counts = sorted({int(label.split()[1]) for label in series})
    if not counts:
        return ""
    few, many = counts[0], counts[-1]

    def cells(command: str) -> list[str]:
        each = [seconds(series[f"{command} {count}"]) / count for count in counts]
        small, large = (peak_bytes(series[f"{command} {count}"]) for count in (few, many))
        growth, per_entry = each[-1] / each[0] - 1, (large - small) / (many - few)
        return [
            command,
            *(f"{time * 1e6:.1f} µs" for time in each),
            _judged(f"{growth:+.0%}", growth <= MOST_GROWTH),
            _mib(large),
            _judged(f"{per_entry:.0f} B", per_entry <= MOST_BYTES_PER_ENTRY),
        ]

    head = ["Command", *(f"Per entry, of {count:,}" for count in counts), f"Growth, target {MOST_GROWTH:.0%}"]
    head += [f"Memory at {many:,}", f"Per added entry, target {MOST_BYTES_PER_ENTRY} B"]
    return _table(" | ".join(head), map(cells, dict.fromkeys(label.split()[0] for label in series)))


def _big_store(series: Series) -> str:
    rows, full = [], ""
    for label, samples in series.items():
        command, _, store = label.partition(", ")
        if store != EMPTY_STORE:
            full, before, after = store, seconds(series[f"{command}, {EMPTY_STORE}"]), seconds(samples)
            ratio = _judged(f"{after / before:.2f}", after / before <= MOST_SLOWDOWN)
            rows.append([f"small {command}", f"{before * 1e3:.1f} ms", f"{after * 1e3:.1f} ms", ratio])
    return _table(
        f"Command | With one small snapshot | With {full} | Ratio, target {MOST_SLOWDOWN:.0f}", rows
    )


def _machines(results: Results) -> str:
    machines = sorted({result["machine"] for result in results.values()})
    dates = sorted({result["date"] for result in results.values()})
    return f"Measured on {'; and on '.join(machines)} ({', '.join(dates)})." if results else ""


def sections(results: Results) -> dict[str, str]:
    """Each is empty if none of its rows has been run."""

    def series(row: str) -> Series:
        return results[row]["series"] if row in results else {}

    return {
        "machine": _machines(results),
        "speed": _speed(results),
        "cost": _cost(results),
        "memory": _memory(series("memory")),
        "entries": _entries(series("entries")),
        "big-store": _big_store(series("big-store")),
    }


def fill_in(page: str, results: Results) -> str:
    """Puts each section between `<!-- bench NAME -->` and `<!-- end -->`."""
    for name, text in sections(results).items():
        place = re.search(f"(?<=<!-- bench {name} -->\n).*?(?=<!-- end -->)", page, re.DOTALL)
        if not place:
            raise Failure(f"the page has no '<!-- bench {name} -->' followed by '<!-- end -->'")
        page = f"{page[: place.start()]}\n{text or 'Not measured.'}\n\n{page[place.end() :]}"
    return page

"""The results file: every sample of each row's latest run. Tables and chart are drawn from it alone."""

import datetime
import json
import os
import platform
import re
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import TypedDict

from .shell import GIB, MIB, Sample

# The samples of one row, by what was run.
Series = dict[str, list[Sample]]


class Result(TypedDict):
    machine: str
    date: str
    series: Series


Results = dict[str, Result]


def record(series: Series, label: str, sample: Sample) -> None:
    series.setdefault(label, []).append(sample)
    cost = f"{sample['cpu_seconds']:7.2f} s CPU {sample['peak_bytes'] / MIB:6.0f} MiB"
    print(f"  {label:<40}{sample['seconds']:8.3f} s {cost}", flush=True)


def seconds(samples: Iterable[Sample]) -> float:
    return statistics.median(sample["seconds"] for sample in samples)


def cpu_seconds(samples: Iterable[Sample]) -> float:
    return statistics.median(sample["cpu_seconds"] for sample in samples)


def peak_bytes(samples: Iterable[Sample]) -> int:
    return max(sample["peak_bytes"] for sample in samples)


def ratios(ours: list[Sample], theirs: list[Sample]) -> list[float]:
    """Round by round, since a shared machine is slow and fast by turns."""
    return [a["seconds"] / b["seconds"] for a, b in zip(ours, theirs)]


def _machine() -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / GIB
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    return f"{cores}, {memory:.0f} GiB of memory, Linux {platform.release().partition('-')[0]}"


def load(path: Path) -> Results:
    results: Results = json.loads(path.read_text()) if path.exists() else {}
    return results


def save(path: Path, row: str, series: Series | None) -> None:
    """Replaces one row. A row that failed has no series, and loses its old figures."""
    results = load(path)
    results.pop(row, None)
    if series is not None:
        results[row] = Result(machine=_machine(), date=datetime.date.today().isoformat(), series=series)
    rows = (f"{json.dumps(name)}: {json.dumps(results[name])}" for name in sorted(results))
    part = path.with_suffix(".part")
    part.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    part.replace(path)

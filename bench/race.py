"""Runs snapdir and its peers in turn, each on a fresh disk, and checks what each leaves there."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .disk import fresh_disk
from .lab import Lab
from .results import Series, record
from .shell import sh, timed_until_durable

OURS = "snapdir"
DECODE_FLOOR = "decoding alone"
WRITE_FLOOR = "writing one file"
FLOORS = (DECODE_FLOOR, WRITE_FLOOR)


@dataclass
class Contender:
    """Its commands run in the root of the fresh disk, and find that root's path in `$PWD`."""

    label: str
    command: str
    # Given the disk and what the command printed, it raises `Failure` on a wrong result.
    check: Callable[[Path, str], None]
    # Untimed, before the command.
    prepare: str = ""


@contextmanager
def _inside(folder: Path) -> Iterator[None]:
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def race(lab: Lab, contenders: list[Contender]) -> Series:
    contenders = [each for each in contenders if lab.settings.floors or each.label not in FLOORS]
    series: Series = {each.label: [] for each in contenders}
    # Making the contenders may have filled a store, whose write-back must not fall into a run.
    os.sync()
    for turn in range(lab.settings.runs):
        for contender in contenders[:: -1 if turn % 2 else 1]:
            with fresh_disk(lab.work) as disk, _inside(disk):
                sh(f"{contender.prepare}\nsync -f .")
                done = timed_until_durable(contender.command, disk)
                contender.check(disk, done.stdout)
            record(series, contender.label, done.sample)
    return series

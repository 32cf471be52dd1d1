"""The rows that race snapdir against a peer."""

import json
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .lab import Lab
from .race import DECODE_FLOOR, FLOORS, OURS, WRITE_FLOOR, Contender
from .results import Series, ratios, seconds
from .servers import SSH_ALIAS
from .shell import expect, quote, sh

Check = Callable[[Path, str], None]

CURL = "curl -q -fsS"
# Root's tar would also set owners, which an ordinary user's does not.
UNTAR = "tar x --no-same-owner"
DECODERS = {".zst": "zstd -d", ".gz": "pigz -d", ".xz": "xz -d -T0"}
STORE = Path("store")
UPSTREAM = "upstream snapdir"


def _leaves_tree(lab: Lab, snapshot: str) -> Check:
    return lambda disk, _: lab.check_tree(disk / "tree", snapshot)


def _leaves_store(lab: Lab, snapshot: str) -> Check:
    return lambda disk, _: lab.check_store(disk / STORE, snapshot)


def _prints(wanted: object) -> Check:
    return lambda _, printed: expect("the output", printed, str(wanted))


def _all(*checks: Check) -> Check:
    def check(disk: Path, printed: str) -> None:
        for each in checks:
            each(disk, printed)

    return check


def _succeeds(_disk: Path, _printed: str) -> None:
    """For a floor, which leaves no tree: its exit code is all there is to check."""


def _warm(*paths: Path) -> str:
    return f"find {' '.join(map(quote, paths))} -type f -exec cat {{}} + >/dev/null"


def _floors(lab: Lab, archive: Path) -> list[Contender]:
    plain = lab.inputs.archive(f"{archive.name.partition('.')[0]}.tar")
    write = Contender(
        WRITE_FLOOR, f"dd if={quote(plain)} of=file bs=16M oflag=direct", _succeeds, _warm(plain)
    )
    if archive == plain:
        return [write]
    decoder = "unzip -p" if archive.suffix == ".zip" else f"{DECODERS[archive.suffix]} -c"
    return [
        Contender(DECODE_FLOOR, f"{decoder} {quote(archive)} >/dev/null", _succeeds, _warm(archive)),
        write,
    ]


def _fetch(lab: Lab, archive: Path, output: bool = False) -> list[Contender]:
    snapshot, url = lab.id_of(lab.inputs.tree(archive.name.partition(".")[0])), lab.url(archive)
    command, check = f"{lab.on(STORE)} fetch {url}", _all(_prints(snapshot), _leaves_store(lab, snapshot))
    if output:
        command, check = f"{command} -o tree", _all(check, _leaves_tree(lab, snapshot))
    if archive.suffix == ".zip":
        label, peer = "curl, then unzip", f"{CURL} -o a.zip {url}; unzip -q a.zip -d tree; rm a.zip"
    else:
        decoder = f"{DECODERS[archive.suffix]} | " if archive.suffix in DECODERS else ""
        label, peer = f"curl | {decoder}tar x", f"mkdir tree; {CURL} {url} | {decoder}{UNTAR} -C tree"
    return [
        Contender(OURS, command, check, _warm(archive)),
        Contender(label, peer, _leaves_tree(lab, snapshot), _warm(archive)),
        *_floors(lab, archive),
    ]


def _fetch_slowly(lab: Lab, archive: Path) -> list[Contender]:
    snapshot, url = lab.id_of(lab.inputs.tree("linux")), lab.url(archive, slow=True)
    check = _all(_prints(snapshot), _leaves_store(lab, snapshot))
    peer = f"{CURL} -o /dev/null -w '%{{size_download}}' {url}"
    return [
        Contender(OURS, f"{lab.on(STORE)} fetch {url}", check, _warm(archive)),
        Contender("curl -o /dev/null", peer, _prints(archive.stat().st_size), _warm(archive)),
        *_floors(lab, archive),
    ]


def _staged(lab: Lab, tree: Path) -> tuple[Path, str]:
    """A store that holds the tree, and its ID."""
    store = lab.sources / "packed"
    return store, lab.ask(store, "stage", tree)["id"]


def _over_ssh(lab: Lab, store: Path, snapshot: str) -> str:
    return f'{lab.pusher(store)} {snapshot} "{SSH_ALIAS}:$PWD/{STORE}"'


def _rsync(lab: Lab, tree: Path, snapshot: str, prepare: str) -> Contender:
    ssh = quote(f'ssh -F "{lab.ssh_config}"')
    command = f'rsync -a -e {ssh} {quote(tree)}/ "{SSH_ALIAS}:$PWD/tree"'
    return Contender("rsync -a", command, _leaves_tree(lab, snapshot), prepare)


def _push(lab: Lab, tree: Path) -> list[Contender]:
    store, snapshot = _staged(lab, tree)
    ssh = f"ssh -F {quote(lab.ssh_config)} {SSH_ALIAS}"
    tar = f'mkdir tree; tar c -C {quote(tree)} . | {ssh} {UNTAR} -C "${{PWD@Q}}/tree"'
    return [
        Contender(OURS, _over_ssh(lab, store, snapshot), _leaves_store(lab, snapshot), _warm(store)),
        _rsync(lab, tree, snapshot, _warm(tree)),
        Contender("tar | ssh tar", tar, _leaves_tree(lab, snapshot), _warm(tree)),
    ]


def _push_again(lab: Lab, tree: Path) -> list[Contender]:
    store, snapshot = _staged(lab, tree)
    older = lab.sources / "older"
    victim = min(tree.glob("*/Makefile")).relative_to(tree)
    sh(f"cp -aT {quote(tree)} {quote(older)}; echo older >>{quote(older / victim)}")
    seed = f"{lab.on(store)} push {lab.ask(store, 'stage', older)['id']} {STORE}"

    def sent_one(_: Path, printed: str) -> None:
        expect("objects sent", json.loads(printed)["objects"], 1)

    command = f"{_over_ssh(lab, store, snapshot)} --json"
    return [
        Contender(OURS, command, _all(sent_one, _leaves_store(lab, snapshot)), seed),
        _rsync(lab, tree, snapshot, f"cp -a {quote(older)} tree; find {quote(tree)} -size 0 >/dev/null"),
    ]


def _pipe(lab: Lab, tree: Path) -> list[Contender]:
    # Upstream takes no symlinks and reads no segments, so both send the tree with its links followed.
    packed, loose = lab.sources / "packed", lab.sources / "loose"
    snapshot, ids = lab.ask(packed, "stage", "--follow-symlinks", tree)["id"], quote(lab.work / "objects")
    lab.ask(loose, "init", "--pack-threshold", 0)
    lab.ask(packed, "push", snapshot, loose)
    sh(f"{lab.on(packed)} ls --objects {snapshot} >{ids}")
    ours = f"{lab.on(packed)} send-pack {snapshot} | {lab.on(STORE)} receive-pack"
    theirs = (
        f"{lab.upstream} send-pack --store file://{quote(loose)} --ids {ids} --manifest-id {snapshot} | "
        f'{lab.upstream} receive-pack --store "file://$PWD/{STORE}" --require-manifest {snapshot}'
    )
    check = _leaves_store(lab, snapshot)
    return [
        Contender(OURS, ours, _all(_prints(snapshot), check), _warm(packed)),
        Contender(UPSTREAM, theirs, check, _warm(loose)),
    ]


def _id(lab: Lab, tree: Path) -> list[Contender]:
    # Upstream follows symlinks, and gives them sizes of its own. Apart from those the manifests must agree.
    contenders, hashes, manifest = [], [], quote(lab.work / "manifest")
    for label, program, flags in ((OURS, lab.snapdir, "--follow-symlinks"), (UPSTREAM, lab.upstream, "")):
        snapshot = sh(f"{program} manifest {flags} {quote(tree)} | tee {manifest} | b3sum --no-names")
        hashes.append(sh(f"cut -d ' ' -f 1,3,5- {manifest} | b3sum"))
        contenders.append(
            Contender(label, f"{program} id {flags} {quote(tree)}", _prints(snapshot), _warm(tree))
        )
    expect("the hash of upstream's paths and hashes", hashes[1], hashes[0])
    return contenders


def _checkout(lab: Lab, tree: Path) -> list[Contender]:
    store, snapshot = _staged(lab, tree)
    check = _leaves_tree(lab, snapshot)
    return [
        Contender(OURS, f"{lab.on(store)} checkout {snapshot} tree", check, _warm(store)),
        Contender("cp -r", f"cp -r {quote(tree)} tree", check, _warm(tree)),
    ]


@dataclass
class Row:
    name: str
    work: str
    # The most that snapdir's time may be of the faster peer's.
    target: float
    contenders: Callable[[Lab, Path], list[Contender]]
    # The name of the archive or tree that `contenders` is given.
    input: str = "linux"


ROWS = [
    Row("zst", "fetch Linux .tar.zst", 0.45, _fetch, "linux.tar.zst"),
    Row("gz", "fetch Linux .tar.gz", 0.50, _fetch, "linux.tar.gz"),
    Row("xz", "fetch Linux .tar.xz", 0.55, _fetch, "linux.tar.xz"),
    Row("zip", "fetch Linux .zip", 0.35, _fetch, "linux.zip"),
    Row("images", "fetch images .tar", 0.55, _fetch, "images.tar"),
    Row("shards", "fetch shards .tar", 1.00, _fetch, "shards.tar"),
    Row("fetch-o", "fetch -o Linux .tar.zst", 0.90, partial(_fetch, output=True), "linux.tar.zst"),
    Row("slow-link", "fetch Linux .tar.zst at 50 MB/s", 1.05, _fetch_slowly, "linux.tar.zst"),
    Row("push", "push Linux over ssh", 0.50, _push),
    Row("push-again", "push again, one file changed", 0.50, _push_again),
    Row("pipe", "send-pack | receive-pack, Linux", 0.25, _pipe),
    Row("id", "id of the Linux tree, warm", 0.75, _id),
    Row("checkout", "checkout Linux", 0.60, _checkout),
]


class Outcome:
    """How a row went against the faster of its peers."""

    def __init__(self, row: Row, series: Series):
        self.row, self.series = row, series
        peers = (label for label in series if label not in (OURS, *FLOORS))
        self.peer = min(peers, key=lambda label: seconds(series[label]))
        self.ratios = ratios(series[OURS], series[self.peer])
        self.ratio = statistics.median(self.ratios)
        self.is_met = self.ratio <= row.target

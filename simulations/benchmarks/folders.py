#!/usr/bin/env python3
"""Between two folders, beside rclone bisync, Unison and Syncthing. It needs those last two, and 12 GB of disk."""

import argparse
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from local import trees
from local.contenders import Figures, by_passes, by_syncthing, lent, ours, passes
from wan.data import WHEEL
from wan.hosts import isolate
from workbench import CLOUDWEAVE, measure, prepare, running, wait_until

EDITS = 41
SAVES = 500
TREES: dict[str, Callable[[Path], None]] = {
    "django": trees.django,
    "10000": partial(trees.texts, files=10_000),
    "100000": partial(trees.texts, files=100_000),
    "2GB": partial(trees.one_large_file, megabytes=2000),
}
CASES = [*TREES, "edit"]


def compare(what: str, unit: str, figures: dict[str, float]) -> None:
    if figures:
        best = min((figure for name, figure in figures.items() if name != "Cloudweave"), default=float("nan"))
        columns = "".join(f"{name:>12}{figure:9.3f}" for name, figure in figures.items())
        print(f"{what:28}{unit:3} ratio to the best peer {figures['Cloudweave'] / best:6.2f}{columns}", flush=True)


def contest(case: str, binary: Path, scratch: Path, left_out: list[str]) -> None:
    tree, renames = scratch / "tree", case == "10000"
    TREES[case](tree)
    runs: dict[str, Callable[[Path, Path, bool], Figures]] = {
        name: partial(by_passes, *commands) for name, commands in passes(binary).items()
    }
    runs["Syncthing"] = by_syncthing
    found = {name: run(tree, scratch / name, renames) for name, run in runs.items() if name not in left_out}
    compare(f"{case}: first sync", "s", {name: its.first.seconds for name, its in found.items()})
    compare(f"{case}: peak memory", "MB", {name: its.first.peak_megabytes for name, its in found.items()})
    compare(f"{case}: nothing to do", "s", {name: its.idle.seconds for name, its in found.items() if its.idle})
    compare(f"{case}: rename", "s", {name: its.rename.seconds for name, its in found.items() if its.rename})


def delay_of_save(folder: Path, name: str, content: bytes) -> float:
    copy, start = folder / "two" / trees.TOP / name, time.monotonic()
    (folder / "one" / trees.TOP / name).write_bytes(content)
    wait_until(lambda: copy.exists() and copy.read_bytes() == content, "an edit")
    return time.monotonic() - start


def edit_while_watching(binary: Path, scratch: Path) -> None:
    medians = []
    for files in (1000, 100_000):
        tree, folder = scratch / f"tree-{files}", scratch / str(files)
        trees.texts(tree, files)
        with lent(tree, folder):
            measure([*ours(binary), "--once"], folder)
            with running(ours(binary), folder):
                delays = []
                for number in range(EDITS + 1):
                    delays.append(delay_of_save(folder, "0/0.txt", f"edit {number}\n".encode()))
                    time.sleep(0.25)
        medians.append(1000 * statistics.median(delays[1:]))
    few, many = medians
    print(f"One edit while watching: {few:.1f} ms at 1,000 files, {many:.1f} ms at 100,000, ratio {many / few:.2f}")


def history(binary: Path, trace: Path, scratch: Path) -> None:
    for name in ("one", "two"):
        (scratch / name / trees.TOP).mkdir(parents=True)
    total = 0
    with running(ours(binary), scratch):
        for content in trees.saves_of(trace, SAVES):
            delay_of_save(scratch, "paper.tex", content)
            total += len(content)
    measure([*ours(binary), "--once"], scratch)
    kept = sum(file.stat().st_size for file in (scratch / "state").rglob("*") if file.is_file())
    print(f"{SAVES} versions, {total / 1e6:.1f} MB: the state folder has {kept / 1e6:.2f} MB, ratio {kept / total:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, and build nothing")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    parser.add_argument("--without", nargs="*", choices=["rclone", "Unison", "Syncthing"], default=[])
    parser.add_argument("--trace", type=Path, help="an editing trace, whose versions' history is measured")
    arguments = parser.parse_args()
    needed = [peer.lower() for peer in ("Unison", "Syncthing") if peer not in arguments.without]
    if missing := [program for program in needed if not shutil.which(program)]:
        raise SystemExit(f"a peer is not installed; on Debian, run `apt-get install {' '.join(missing)}`")
    if not arguments.binary:
        prepare()
    binary = (arguments.binary or CLOUDWEAVE).resolve()
    WHEEL.fetch()
    isolate()
    # Nothing is deleted until the end, since a file system that has just freed many files is slow to make more.
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            if case == "edit":
                edit_while_watching(binary, Path(scratch, case))
            else:
                contest(case, binary, Path(scratch, case), arguments.without)
        if arguments.trace:
            history(binary, arguments.trace, Path(scratch, "history"))


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Times Cloudweave between two folders, beside rclone bisync. It needs about 10 GB of free disk."""

import filecmp
import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from workbench import CLOUDWEAVE, RCLONE, Command, measure, prepare, report, running, wait_until

LARGE_BYTES = 2_000_000_000
EDITS = 41
OURS: Command = [CLOUDWEAVE, "sync", "--state", "state", "a", "b"]
PEER: Command = [RCLONE, "bisync", "--workdir", "peer-state", "a", "peer-b"]


@contextmanager
def folders(files: int) -> Iterator[Path]:
    """A scratch folder whose `a` holds text files of about 4 KB, a hundred to a folder."""
    rng = random.Random(1)
    words = [rng.randbytes(rng.randint(1, 5)).hex() for _ in range(5000)]
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("a", "b", "peer-b"):
            Path(scratch, name).mkdir()
        for number in range(files):
            file = Path(scratch, "a", str(number // 100), f"{number}.txt")
            file.parent.mkdir(exist_ok=True)
            file.write_text(" ".join(rng.choices(words, k=600)))
        yield Path(scratch)


def large_file() -> None:
    for flags in ([], ["--mesh"]):
        with folders(1) as scratch:
            rng = random.Random(2)
            with (scratch / "a/large").open("wb") as file:
                for _ in range(LARGE_BYTES // 10**6):
                    file.write(rng.randbytes(10**6))
            ours, peer = measure([*OURS, "--once", *flags], scratch), measure([*PEER, "--resync"], scratch)
            if not filecmp.cmp(scratch / "a/large", scratch / "b/large", shallow=False):
                raise SystemExit("the copy differs")
            what = " ".join(["2 GB of random bytes", *flags])
            report(f"{what}, peak memory", ours.peak_megabytes, peer.peak_megabytes, "MB")
            report(f"{what}, time", ours.seconds, peer.seconds, "s")


def delay_of_edit(scratch: Path, number: int) -> float:
    text, copy = f"edit {number}\n", scratch / "b/0/0.txt"
    start = time.monotonic()
    (scratch / "a/0/0.txt").write_text(text)
    wait_until(lambda: copy.exists() and copy.read_text() == text, "an edit")
    return time.monotonic() - start


def edit_while_watching() -> None:
    """rclone does not watch, so it is started at the moment of each save, which is the best that it could do."""
    with folders(1000) as scratch:
        measure([*OURS, "--once"], scratch)
        measure([*PEER, "--resync"], scratch)
        peer = []
        for number in range(EDITS):
            (scratch / "a/0/0.txt").write_text(f"peer's edit {number}\n")
            peer.append(measure(PEER, scratch).seconds)
        for flags in ([], ["--mesh"]):
            with running([*OURS, *flags], scratch):
                delays = []
                for number in range(EDITS + 1):
                    delays.append(delay_of_edit(scratch, number))
                    time.sleep(0.25)
            what = " ".join(["One edit while watching", *flags])
            report(f"{what}, median", 1000 * statistics.median(delays[1:]), 1000 * statistics.median(peer), "ms")


def many_files() -> None:
    with folders(10_000) as scratch:
        first = measure([*OURS, "--once"], scratch), measure([*PEER, "--resync"], scratch)
        idle = measure([*OURS, "--once"], scratch), measure(PEER, scratch)
        report("10,000 files, first sync", first[0].seconds, first[1].seconds, "s")
        report("10,000 files, nothing to do", idle[0].seconds, idle[1].seconds, "s")
        report("10,000 files, peak memory", first[0].peak_megabytes, first[1].peak_megabytes, "MB")


if __name__ == "__main__":
    prepare()
    edit_while_watching()
    many_files()
    large_file()

#!/usr/bin/env python3
"""Agents beside Syncthing, in network namespaces. It needs Debian's syncthing and iproute2."""

import argparse
import json
import os
import random
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from wan.homes import Service, service
from wan.hosts import Host, Program, isolate, join_directly, new_host, wait_for
from wan.link import slow_link
from wan.relay import Shape
from wan.syncthing import NAMES, syncthing_pair
from workbench import CLOUDWEAVE, prepare

SAVES = 21
IDLE_FILES = 100_000
IDLE_SECONDS = 60


def report(what: str, ours: float, unit: str, beside: str, target: str) -> None:
    print(f"{what:44}{ours:9.2f} {unit:4} {beside:42} target: {target}", flush=True)


@contextmanager
def agent_pair(binary: Path, folder: Path, server: Host, hosts: list[Host]) -> Iterator[tuple[Service, list[Program]]]:
    with ExitStack() as stack:
        running = stack.enter_context(service(binary, folder, server))
        yield running, [stack.enter_context(running.agent(name, host)) for name, host in zip(NAMES, hosts, strict=True)]


def save(folder: Path, name: str, content: bytes) -> float:
    """The seconds until the second machine has it."""
    start, far = time.monotonic(), folder / "two" / name

    def has_arrived() -> bool:
        try:
            return far.stat().st_size == len(content) and far.read_bytes() == content
        except FileNotFoundError:
            return False

    (folder / "one" / name).write_bytes(content)
    wait_for(has_arrived, f"{name} to arrive", 0.002)
    return time.monotonic() - start


def median_save(folder: Path, name: Callable[[int], str]) -> float:
    times = []
    for number in range(SAVES + 1):
        times.append(save(folder, name(number), b"a line\n" * (number + 1)))
        time.sleep(1.5 + random.random())
    return statistics.median(times[1:])


def sent_bytes(program: Program) -> int:
    """By its whole host, with every header."""
    devices = [line.split() for line in Path(f"/proc/{program.process.pid}/net/dev").read_text().splitlines()[2:]]
    return sum(int(fields[9]) for fields in devices if fields[0] != "lo:")


def edit_of_a_large_text(folder: Path, sender: Program) -> int:
    chance = random.Random(1)
    words = ["".join(chance.choices("etaoinshrdlu", k=chance.randint(2, 9))) for _ in range(20_000)]
    lines = [" ".join(chance.choices(words, k=12)).encode() + b"\n" for _ in range(128_000)]
    save(folder, "large.txt", b"".join(lines))
    time.sleep(5)
    before, lines[60_000] = sent_bytes(sender), b"This line has been written anew.\n"
    save(folder, "large.txt", b"".join(lines))
    time.sleep(0.5)
    return sent_bytes(sender) - before


def cpu_seconds(program: Program) -> float:
    tasks = Path(f"/proc/{program.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(tasks[11]) + int(tasks[12])) / os.sysconf("SC_CLK_TCK")


def idle_costs(folder: Path, programs: list[Program]) -> tuple[float, float]:
    """The greater of the two machines' shares of a core, in percent, and of their resident megabytes."""
    for number in range(IDLE_FILES):
        path = folder / "many" / f"{number // 100}" / f"{number}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"file {number}\n")
    (folder / "many").rename(folder / "one" / "many")
    arrived = folder / "two" / "many"
    wait_for(lambda: sum(1 for _ in arrived.rglob("[0-9]*.txt")) == IDLE_FILES, "the files", 10, 3600)
    time.sleep(IDLE_SECONDS / 2)
    before = [cpu_seconds(program) for program in programs]
    time.sleep(IDLE_SECONDS)
    used = max(cpu_seconds(program) - then for program, then in zip(programs, before, strict=True))
    pages = max(int(Path(f"/proc/{program.process.pid}/statm").read_text().split()[1]) for program in programs)
    return 100 * used / IDLE_SECONDS, pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(folder: Path, programs: list[Program], with_idle: bool) -> list[float]:
    edits, news = median_save(folder, lambda _: "notes.txt"), median_save(folder, lambda number: f"new {number}.txt")
    figures = [edits * 1000, news * 1000, edit_of_a_large_text(folder, programs[0]) / 1000]
    return figures + list(idle_costs(folder, programs) if with_idle else [])


def lease_round_trips(binary: Path, folder: Path) -> float:
    shape = Shape()
    with ExitStack() as stack:
        home, server = stack.enter_context(new_host("home", 4)), stack.enter_context(new_host("server", 5))
        stack.enter_context(slow_link(home, server, shape, folder))
        running = stack.enter_context(service(binary, folder, server))
        (folder / "one").mkdir()
        (folder / "one/drawing.bin").write_bytes(b"\0")
        stack.enter_context(running.agent("one", home))
        times = []
        for _ in range(9):
            running.await_in_step("one")
            start = time.monotonic()
            assert json.loads(running.run("lock", "--json", "one/drawing.bin"))["done"]
            times.append(time.monotonic() - start)
            running.run("unlock", "one/drawing.bin")
        return statistics.median(times) / shape.round_trip_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, and build nothing")
    parser.add_argument("--quick", action="store_true", help="leave out the 100,000 files")
    arguments = parser.parse_args()
    if not shutil.which("syncthing"):
        raise SystemExit("syncthing is not installed; on Debian, run `apt-get install syncthing`")
    if not arguments.binary:
        prepare()
    binary = (arguments.binary or CLOUDWEAVE).resolve()
    isolate()
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folders = [Path(scratch, name) for name in ("ours", "theirs", "lease")]
        ours_folder, theirs_folder, lease_folder = folders
        for folder in folders:
            folder.mkdir()
        server, *hosts = (stack.enter_context(new_host(name, n)) for n, name in enumerate(("hub", *NAMES), 1))
        for pair in [(server, hosts[0]), (server, hosts[1]), (hosts[0], hosts[1])]:
            join_directly(*pair)
        with agent_pair(binary, ours_folder, server, hosts) as (running, programs):
            running.await_in_step(*NAMES)
            ours = measure(ours_folder, programs, not arguments.quick)
        with syncthing_pair(theirs_folder, hosts) as programs:
            theirs = measure(theirs_folder, programs, not arguments.quick)
        rows = [
            ("A save reaches the second machine", "ms", "ratio <= 0.5"),
            ("The same, for a new file", "ms", "ratio <= 0.5"),
            ("Sent for one line of a 10 MB text", "kB", "< 20 kB"),
            ("Idle on 100,000 files, share of a core", "%", "< 1 %"),
            ("The same, memory", "MB", "< 150 MB"),
        ]
        for (what, unit, target), mine, peers in zip(rows, ours, theirs, strict=False):
            report(what, mine, unit, f"Syncthing {peers:9.2f}   ratio {mine / max(peers, 1e-9):6.2f}", target)
        report("`cloudweave lock`, in round trips of 150 ms", lease_round_trips(binary, lease_folder), "", "", "1")


if __name__ == "__main__":
    main()

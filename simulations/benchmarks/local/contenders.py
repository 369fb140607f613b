"""Each program's way from the folder `one` to the folder `two`. Every figure is checked by comparing the two."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from wan.hosts import join_directly, new_host, wait_for
from wan.syncthing import NAMES, syncthing_pair
from workbench import RCLONE, Command, Cost, measure

from local.trees import TOP

IDLE_RUNS = 5
RENAMED = "renamed"


@dataclass
class Figures:
    first: Cost
    idle: Cost | None = None
    rename: Cost | None = None


def ours(binary: Path) -> Command:
    return [binary, "sync", "--state", "state", *NAMES]


def passes(binary: Path) -> dict[str, tuple[Command, Command]]:
    """The first command and the later one. The peers see a rename as a mass delete, and are told to go on."""
    once = [*ours(binary), "--once"]
    bisync: Command = [RCLONE, "bisync", "--workdir", "state", *NAMES]
    unison = [shutil.which("unison") or "unison", *NAMES, "-batch", "-silent", "-confirmbigdel=false"]
    return {
        "Cloudweave": (once, once),
        "rclone": ([*bisync, "--resync"], [*bisync, "--force", "--track-renames"]),
        "Unison": (unison, unison),
    }


@contextmanager
def lent(tree: Path, folder: Path) -> Iterator[None]:
    """Every program reads the very same files."""
    (folder / "two").mkdir(parents=True)
    (folder / "one").mkdir()
    (tree / TOP).rename(folder / "one" / TOP)
    yield
    (top,) = (path for path in (folder / "one").iterdir() if path.name in (TOP, RENAMED))
    subprocess.run(["diff", "--recursive", "--brief", top, folder / "two" / top.name], check=True)
    top.rename(tree / TOP)


def by_passes(first: Command, later: Command, tree: Path, folder: Path, renames: bool) -> Figures:
    with lent(tree, folder):
        figures = Figures(measure(first, folder))
        idle = sorted((measure(later, folder) for _ in range(IDLE_RUNS)), key=lambda cost: cost.seconds)
        figures.idle = idle[IDLE_RUNS // 2]
        if renames:
            (folder / "one" / TOP).rename(folder / "one" / RENAMED)
            figures.rename = measure(later, folder)
        return figures


def await_files(names: list[Path], below: Path) -> None:
    """Looks at each file about once, so as to take little of the machine."""
    missing = list(names)

    def all_are_there() -> bool:
        while missing and (below / missing[-1]).exists():
            missing.pop()
        return not missing

    wait_for(all_are_there, "Syncthing", 0.02, 3600)
    os.sync()


def peak_megabytes(pid: int) -> float:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def by_syncthing(tree: Path, folder: Path, renames: bool) -> Figures:
    """It has no single pass. Time runs from its start, or from the rename, until every file is at its name."""
    names = [path.relative_to(tree / TOP) for path in (tree / TOP).rglob("*") if path.is_file()]
    with lent(tree, folder), ExitStack() as stack:
        hosts = [stack.enter_context(new_host(name, number)) for number, name in enumerate(NAMES, 1)]
        join_directly(*hosts)
        os.sync()
        programs = stack.enter_context(syncthing_pair(folder, hosts))

        def arrival(top: str) -> Cost:
            start = time.monotonic()
            await_files(names, folder / "two" / top)
            return Cost(time.monotonic() - start, max(peak_megabytes(program.process.pid) for program in programs))

        figures = Figures(arrival(TOP))
        if renames:
            time.sleep(5)
            (folder / "one" / TOP).rename(folder / "one" / RENAMED)
            figures.rename = arrival(RENAMED)
        return figures

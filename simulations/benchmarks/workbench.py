"""What the benchmarks share: the two programs, and running one to its end with nothing of the user's in reach."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
CLOUDWEAVE = PROJECT / "target/release/cloudweave"
RCLONE = PROJECT / "target/test-tools/bin/rclone"

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_megabytes: float


def prepare() -> None:
    subprocess.run([PROJECT / "scripts/test-tools"], check=True)
    subprocess.run(["cargo", "build", "--release", "--locked", "--bins", "--examples"], cwd=PROJECT, check=True)


def measure(command: Command, folder: Path, environment: dict[str, str] | None = None) -> Cost:
    """The time includes flushing the disk, so that a program gains nothing by leaving that undone."""
    # A child's peak memory starts at its parent's, which this resets.
    Path("/proc/self/clear_refs").write_text("5")
    os.sync()
    start = time.monotonic()
    with (folder / "log").open("w") as log:
        variables = {"HOME": str(folder), **(environment or {})}
        process = subprocess.Popen(command, cwd=folder, env=variables, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    os.sync()
    if process.returncode:
        raise SystemExit(f"{command} failed:\n{(folder / 'log').read_text()}")
    return Cost(time.monotonic() - start, usage.ru_maxrss * 1024 / 1e6)


@contextmanager
def running(command: Command, folder: Path) -> Iterator[None]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, cwd=folder, env={"HOME": str(folder)}, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.terminate()


def wait_until(holds: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.001)


def report(what: str, ours: float, peer: float, unit: str) -> None:
    print(f"{what:48}{ours:10.2f} {unit:6} rclone {peer:10.2f}   ratio {ours / peer:5.2f}", flush=True)

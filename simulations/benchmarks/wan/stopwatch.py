"""The one rule by which every program is timed: from telling it of a change until the destinations show the files."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from .data import Files
from .hosts import wait_for
from .rigs import Site
from .s3 import Folder, Version

POLL_SECONDS = 0.015
IDLE_SECONDS = 3


class Mover(Protocol):
    """A program that is ready to carry files from a site's source to its destinations."""

    def begin_with(self, files: Files) -> None:
        """Returns once every replica has these files and the program is at rest."""

    def tell(self, names: Iterable[str]) -> None:
        """Returns at once."""

    def check(self) -> None:
        """Raises if any of its processes has failed."""

    def placement(self) -> list[str]:
        """Which proxy serves each replica."""


@dataclass(frozen=True)
class Sample:
    seconds: float
    bytes_out: int | None
    bytes_back: int | None
    placement: list[str]

    @property
    def link_bytes(self) -> int | None:
        return None if self.bytes_out is None or self.bytes_back is None else self.bytes_out + self.bytes_back


class Awaited:
    """Files that one destination is yet to get."""

    def __init__(self, folder: Folder, files: Files) -> None:
        self.folder = folder
        self.sizes = {name: len(content) for name, content in files.items()}
        self.before = folder.versions()

    def is_new(self, name: str, version: Version | None) -> bool:
        return version is not None and version.size == self.sizes[name] and version != self.before.get(name)

    def arrived(self) -> bool:
        """A listing costs the server far more than a HEAD, so one file is watched until it is there."""
        if self.sizes and self.is_new(last := max(self.sizes), self.folder.version(last)):
            del self.sizes[last]
            listed = self.folder.versions() if self.sizes else {}
            self.sizes = {name: size for name, size in self.sizes.items() if not self.is_new(name, listed.get(name))}
        return not self.sizes


def wait_while_checking(mover: Mover, holds: Callable[[], bool], what: str) -> None:
    def checked() -> bool:
        mover.check()
        return holds()

    wait_for(checked, what, POLL_SECONDS)


def deliver(site: Site, mover: Mover, files: Files) -> Sample:
    """Writes the files at the source, times their delivery, and then compares every byte."""
    awaited = [Awaited(folder, files) for folder in site.destinations.values()]
    site.source.write(files)

    before = site.link.carried_bytes() if site.link else None
    start = time.monotonic()
    mover.tell(files)
    wait_while_checking(mover, lambda: all(each.arrived() for each in awaited), f"the delivery of {min(files)}")
    seconds = time.monotonic() - start
    after = site.link.carried_bytes() if site.link else None

    for remote, folder in site.destinations.items():
        for name, content in files.items():
            if folder.read(name) != content:
                raise SystemExit(f"{name} on {remote} differs from the source")
    out, back = (after[0] - before[0], after[1] - before[1]) if before and after else (None, None)
    return Sample(seconds, out, back, mover.placement())

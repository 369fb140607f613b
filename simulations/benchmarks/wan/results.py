"""What a case measured, and how that compares with its targets."""

import statistics
from dataclasses import dataclass, field
from typing import Literal

from .stopwatch import Sample


@dataclass
class Runs:
    """One program, set up in one way."""

    label: str
    flags: str
    samples: list[Sample]
    seconds: float = field(init=False)
    link_bytes: float | None = field(init=False)

    def __post_init__(self) -> None:
        self.seconds = statistics.median(sample.seconds for sample in self.samples)
        counts = [sample.link_bytes for sample in self.samples if sample.link_bytes is not None]
        self.link_bytes = statistics.median(counts) if counts else None


@dataclass(frozen=True)
class Figure:
    label: str
    value: float


@dataclass
class Row:
    what: str
    unit: str
    ours: float
    peer: Figure | None
    # The target bounds either our own figure or the ratio, which says how many times better than the peer we are.
    bounded: Literal["ours", "ratio"]
    target: float
    ratio: float | None = field(init=False)
    met: bool | None = field(init=False)

    def __post_init__(self) -> None:
        self.ratio = None
        if self.peer:
            self.ratio = self.ours / self.peer.value if self.more_is_better else self.peer.value / self.ours
        if self.bounded == "ours":
            self.met = self.ours >= self.target if self.more_is_better else self.ours <= self.target
        else:
            self.met = None if self.ratio is None else self.ratio >= self.target

    @property
    def more_is_better(self) -> bool:
        return self.unit == "%"

    def __str__(self) -> str:
        peer = f"{self.peer.value:9.2f} {self.unit:2} {self.peer.label}" if self.peer else ""
        ratio = "" if self.ratio is None else f"{self.ratio:.2f}"
        target = f"ratio >= {self.target:g}"
        if self.bounded == "ours":
            target = f"{'>=' if self.more_is_better else '<='} {self.target:g} {self.unit}"
        verdict = {True: "met", False: "missed", None: "no peer"}[self.met]
        return f"{self.what:40}{self.ours:9.2f} {self.unit:2} {peer:36}{ratio:>7}  {target:14}{verdict}"


HEADING = f"{'Work':40}{'Ours':>9}    {'Peer':>9}{'':27}{'Ratio':>7}  Target"


@dataclass(frozen=True)
class Outcome:
    work: str
    sizes: dict[str, int]
    link: dict[str, object]
    runs: list[Runs]
    rows: list[Row]

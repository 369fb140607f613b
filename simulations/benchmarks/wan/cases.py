"""The work that is measured, and the target for each piece."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from .contest import Contest, Settings, Work
from .data import CRATE, WHEEL, TarPair, random_bytes
from .peers import DEFAULTS, TUNED_FOR_LARGE, TUNED_FOR_SMALL, Tuning, rsync_bytes
from .relay import Shape
from .results import Figure, Outcome, Row, Runs
from .rigs import slow_source, two_regions

LARGE_BYTES = 100_000_000
ARCHIVE_BYTES = 10_000_000
SPLIT_BYTES = 30_000_000
LINK = Shape()


def fastest(runs: Sequence[Runs], figure: Callable[[float], float] = float) -> Figure | None:
    best = min(runs, key=lambda each: each.seconds, default=None)
    return Figure(best.label, figure(best.seconds)) if best else None


@dataclass(frozen=True)
class Race:
    """Ours and rclone, across two regions."""

    work: Work
    link: dict[str, object]
    ours: Runs
    default: list[Runs]
    tuned: list[Runs]

    @property
    def peers(self) -> list[Runs]:
        """Where the defaults beat our tuning, they are rclone's best."""
        return self.default + self.tuned

    def speed_up(self, what: str, peers: Sequence[Runs], target: float) -> Row:
        return Row(what, "s", self.ours.seconds, fastest(peers), "ratio", target)

    def outcome(self, what: str, *rows: Row) -> Outcome:
        return Outcome(what, self.work.sizes(), self.link, [self.ours, *self.peers], list(rows))


def race(settings: Settings, work: Work, tuning: Tuning, shape: Shape = LINK) -> Race:
    with two_regions(shape, settings.logs) as rig:
        contest = Contest(settings, rig, work)
        ours = contest.ours()
        return Race(work, rig.description, ours, contest.rclone("default", DEFAULTS), contest.rclone("tuned", tuning))


def next_version(pair: TarPair, settings: Settings) -> Outcome:
    old, new = pair.read()
    what = f"Next {len(new) / 1e6:.0f} MB tar of {pair.package}"
    result = race(settings, Work({"release.tar": new}, before={"release.tar": old}), TUNED_FOR_LARGE)
    rsync = None if settings.ours_only else Figure("rsync -z", rsync_bytes(old, new) / 1e3)
    assert result.ours.link_bytes is not None
    traffic = Row(f"{what}, bytes", "kB", result.ours.link_bytes / 1e3, rsync, "ratio", 8)
    return result.outcome(what, result.speed_up(f"{what}, time", result.peers, 10), traffic)


def small_files(settings: Settings) -> Outcome:
    what = "100 random files of 10 KB"
    files = {f"{number:03}.bin": random_bytes(10_000, seed=100 + number) for number in range(100)}
    result = race(settings, Work(files), TUNED_FOR_SMALL)
    return result.outcome(what, result.speed_up(what, result.default, 3), result.speed_up(what, result.peers, 1))


def fan_out(settings: Settings) -> Outcome:
    what = f"One {ARCHIVE_BYTES / 1e6:g} MB archive to 8 replicas"
    # Random bytes stand for an archive, which does not compress any further.
    result = race(settings, Work({"archive.zip": random_bytes(ARCHIVE_BYTES, seed=1)}, destinations=8), TUNED_FOR_LARGE)
    return result.outcome(what, result.speed_up(what, result.peers, 6))


def large_file(loss: float, target_percent: float, settings: Settings) -> Outcome:
    def percent(seconds: float) -> float:
        return 100 * LARGE_BYTES * 8 / seconds / LINK.bits_per_second

    what = f"{LARGE_BYTES / 1e6:g} MB of random bytes" + (f" at {loss:.0%} loss" if loss else "")
    result = race(settings, Work({"large.bin": random_bytes(LARGE_BYTES, seed=2)}), TUNED_FOR_LARGE, Shape(loss=loss))
    row = Row(what, "%", percent(result.ours.seconds), fastest(result.peers, percent), "ours", target_percent)
    return result.outcome(what, row)


def edit_during_transfer(settings: Settings) -> Outcome:
    what = "One small edit during a large transfer"
    note = "".join(f"Line {number} of a short note.\n" for number in range(100)).encode()
    edited = note.replace(b"Line 50 of", b"An edit to line 50 of")
    large = {"large.bin": random_bytes(LARGE_BYTES, seed=2)}
    result = race(settings, Work({"note.txt": edited}, before={"note.txt": note}, background=large), TUNED_FOR_SMALL)
    return result.outcome(what, Row(what, "s", result.ours.seconds, fastest(result.peers), "ours", 1.5))


def split_download(settings: Settings) -> Outcome:
    what = f"{SPLIT_BYTES / 1e6:g} MB from a slow source, 3 proxies"
    work = Work({"large.bin": random_bytes(SPLIT_BYTES, seed=3)})
    with slow_source(settings.logs) as rig:
        contest = Contest(settings, rig, work)
        one, three = contest.ours_on("one proxy", rig.hosts[:1]), contest.ours_on("three proxies", rig.hosts)
    # 60% less time is 2.5 times faster.
    row = Row(what, "s", three.seconds, fastest([one]), "ratio", 2.5)
    return Outcome(what, work.sizes(), rig.description, [one, three], [row])


TAR_PAIRS = {"tar-crate": CRATE, "tar-wheel": WHEEL}
CASES: dict[str, Callable[[Settings], Outcome]] = {
    **{name: partial(next_version, pair) for name, pair in TAR_PAIRS.items()},
    "small-files": small_files,
    "fan-out": fan_out,
    "large": partial(large_file, 0, 90),
    "large-lossy": partial(large_file, 0.01, 85),
    "edit": edit_during_transfer,
    "split": split_download,
}

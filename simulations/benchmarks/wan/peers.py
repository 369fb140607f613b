"""The programs that Cloudweave is compared with."""

import re
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from workbench import RCLONE

from .data import Files
from .hosts import Host, Program, started, wait_for
from .rigs import Site

# Flags for each region that rclone can run in.
Tuning = dict[str, str]

# Every request that rclone can do without, and all its hashing.
LEAN = (
    "--no-check-dest --s3-no-check-bucket --s3-no-head --use-server-modtime "
    "--ignore-checksum --s3-disable-checksum --s3-use-unsigned-payload=true"
)
DEFAULTS: Tuning = {"near": "", "far": ""}
# One stream fills the link, even with loss. Several streams, or parts, only add round trips.
TUNED_FOR_LARGE: Tuning = {"near": LEAN, "far": LEAN}
# From about 40 files at once the link's queue overflows, and repairing that costs more than was gained.
TUNED_FOR_SMALL: Tuning = {
    "near": f"{LEAN} --transfers 34 --checkers 34",
    "far": f"{LEAN} --transfers 34 --checkers 100 --no-traverse --s3-no-head-object",
}


class Rclone:
    """It is given the changed names, as Cloudweave is, and copies to all destinations at once."""

    def __init__(self, flags: str, host: Host, site: Site, stack: ExitStack) -> None:
        self.flags, self.host, self.site, self.stack = flags, host, site, stack
        self.copies: list[Program] = []
        lines = []
        for remote, folder in site.replicas().items():
            settings = {**folder.store.settings(), "provider": "SeaweedFS"}
            lines += [f"[{remote}]", *(f"{key} = {value}" for key, value in settings.items())]
        (site.scratch / "rclone.conf").write_text("\n".join(lines))

    def begin_with(self, files: Files) -> None:
        """rclone keeps nothing between runs, so they need not cross the link."""
        wait_for(lambda: all(copy.process.poll() is not None for copy in self.copies), "rclone to end")
        for folder in self.site.replicas().values():
            folder.write(files)
        # S3 keeps times to the second, and rclone takes two files of one size and one time to be the same.
        time.sleep(1.1)

    def tell(self, names: Iterable[str]) -> None:
        site = self.site
        changed = site.scratch / f"changed-{len(self.copies)}"
        changed.write_text("".join(f"{name}\n" for name in names))
        copy = [str(RCLONE), "copy", "--config=rclone.conf", "--error-on-no-transfer", f"--files-from-raw={changed}"]
        for remote, folder in site.destinations.items():
            command = [*copy, *self.flags.split(), f"near:{site.source.path}", f"{remote}:{folder.path}"]
            log = site.logs / f"rclone-{len(self.copies) + 1}.log"
            self.copies.append(self.stack.enter_context(started(command, site.scratch, log, self.host)))

    def check(self) -> None:
        for copy in self.copies:
            copy.check_not_failed()

    def placement(self) -> list[str]:
        return []


@contextmanager
def rclone(flags: str, host: Host, site: Site) -> Iterator[Rclone]:
    with ExitStack() as stack:
        yield Rclone(flags, host, site, stack)


def rsync_bytes(old: bytes, new: bytes) -> int:
    """Both ways, by rsync's own count, which leaves out the packet headers that ours includes."""
    with tempfile.TemporaryDirectory() as scratch:
        source, copy = Path(scratch, "new"), Path(scratch, "old")
        source.write_bytes(new)
        copy.write_bytes(old)
        command = ["rsync", "-z", "--no-whole-file", "--ignore-times", "--stats", "--no-human-readable"]
        statistics = subprocess.check_output([*command, source, copy], text=True)
        if copy.read_bytes() != new:
            raise SystemExit("rsync's copy differs")
    sent, received = re.findall(r"^Total bytes (?:sent|received): (\d+)", statistics, re.MULTILINE)
    return int(sent) + int(received)

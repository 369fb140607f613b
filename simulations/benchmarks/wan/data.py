"""The content that the cases move. Real files are fetched once, by package name, and kept out of the repository."""

import gzip
import io
import json
import random
import subprocess
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from workbench import PROJECT

FOLDER = PROJECT / "target/benchmark-data"

Files = dict[str, bytes]


def random_bytes(count: int, seed: int) -> bytes:
    return random.Random(seed).randbytes(count)


def crate_as_tar(name: str, version: str, scratch: Path) -> bytes:
    manifest = f'[package]\nname = "scratch"\nedition = "2021"\n[workspace]\n[dependencies]\n{name} = "={version}"\n'
    (scratch / "Cargo.toml").write_text(manifest)
    (scratch / "src").mkdir()
    (scratch / "src/lib.rs").touch()
    # This fetches, and also says where to: the archive is in `cache`, as its unpacked files are in `src`.
    metadata = subprocess.check_output(["cargo", "metadata", "--quiet", "--format-version=1"], cwd=scratch)
    package = next(package for package in json.loads(metadata)["packages"] if package["name"] == name)
    registry = Path(package["manifest_path"]).parents[1]
    return gzip.decompress((registry.parents[1] / "cache" / registry.name / f"{name}-{version}.crate").read_bytes())


def wheel_as_tar(name: str, version: str, scratch: Path) -> bytes:
    """Members are sorted and have no time or owner, so that every machine makes the same bytes."""
    pip = [str(PROJECT / "target/test-tools/bin/pip"), "download", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--no-deps", "--only-binary=:all:", f"{name}=={version}"], cwd=scratch, check=True)
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(next(scratch.glob("*.whl"))) as wheel,
        tarfile.open(fileobj=packed, mode="w", format=tarfile.GNU_FORMAT) as tar,
    ):
        for file in sorted(wheel.infolist(), key=lambda file: file.filename):
            if not file.is_dir():
                member = tarfile.TarInfo(file.filename)
                member.size = file.file_size
                tar.addfile(member, io.BytesIO(wheel.read(file)))
    return packed.getvalue()


@dataclass(frozen=True)
class TarPair:
    package: str
    versions: tuple[str, str]
    download: Callable[[str, str, Path], bytes]

    def path(self, version: str) -> Path:
        return FOLDER / f"{self.package}-{version}.tar"

    def fetch(self) -> None:
        FOLDER.mkdir(parents=True, exist_ok=True)
        for version in self.versions:
            if not self.path(version).exists():
                with tempfile.TemporaryDirectory() as scratch:
                    content = self.download(self.package, version, Path(scratch))
                partial = self.path(version).with_suffix(".partial")
                partial.write_bytes(content)
                partial.rename(self.path(version))

    def read(self) -> tuple[bytes, bytes]:
        old, new = (self.path(version).read_bytes() for version in self.versions)
        return old, new


CRATE = TarPair("aws-lc-sys", ("0.47.0", "0.48.0"), crate_as_tar)
WHEEL = TarPair("django", ("5.2.19", "5.2.20"), wheel_as_tar)

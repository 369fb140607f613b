"""What is synced. Each function fills a folder that does not exist yet."""

import gzip
import json
import random
import tarfile
from collections.abc import Iterator
from pathlib import Path

from wan.data import WHEEL

FILES_TO_A_FOLDER = 100
TOP = "top"


def texts(folder: Path, files: int) -> None:
    """Of about 4 KB each, all below `TOP`."""
    chance = random.Random(1)
    words = [chance.randbytes(chance.randint(1, 5)).hex() for _ in range(5000)]
    for number in range(files):
        file = folder / TOP / str(number // FILES_TO_A_FOLDER) / f"{number}.txt"
        if number % FILES_TO_A_FOLDER == 0:
            file.parent.mkdir(parents=True)
        file.write_text(" ".join(chance.choices(words, k=600)))


def django(folder: Path) -> None:
    WHEEL.fetch()
    with tarfile.open(WHEEL.path(WHEEL.versions[-1])) as tar:
        for member in tar:
            if content := tar.extractfile(member):
                file = folder / TOP / member.name
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(content.read())


def one_large_file(folder: Path, megabytes: int) -> None:
    chance = random.Random(2)
    (folder / TOP).mkdir(parents=True)
    with (folder / TOP / "large").open("wb") as file:
        for _ in range(megabytes):
            file.write(chance.randbytes(10**6))


def saves_of(trace: Path, saves: int) -> Iterator[bytes]:
    """The text at even intervals of a recorded typing session."""
    steps, text = json.loads(gzip.decompress(trace.read_bytes()))["txns"], list[str]()
    for number, step in enumerate(steps, 1):
        for position, deleted, inserted in step["patches"]:
            text[position : position + deleted] = inserted
        if number * saves // len(steps) > (number - 1) * saves // len(steps):
            yield "".join(text).encode()

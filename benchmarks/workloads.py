"""The data that is backed up. It is made once in the work folder, and kept for later runs."""

import hashlib
import os
import random
import shutil
import stat
import sys
import tarfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

GIB = 1 << 30
SMALL_FILES = 25_000
SMALL = 256 << 10

DEFAULT_SOFTWARE = [
    Path("/usr/share"),
    Path("/usr/include"),
    Path(sys.base_prefix),
    Path("/usr/lib"),
]


def prepare(name: str, folder: Path, software: Sequence[Path], scale: float) -> Path:
    data = folder / f"{name}-x{scale:g}"
    if not data.exists():
        draft = folder / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        WORKLOADS[name](draft, software, scale)
        draft.rename(data)
    return data


def fingerprint(folder: Path) -> str:
    """Of all names, modes, modification times and contents."""
    digest = hashlib.sha256()
    for path, status in _files([folder]):
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        facts = path.relative_to(folder), status.st_mode, status.st_mtime_ns, content
        digest.update(ascii(facts).encode())
    return digest.hexdigest()


def _random_bytes(target: Path, software: Sequence[Path], scale: float) -> None:
    chance = random.Random(1)
    with open(target / "random.bin", "wb") as file:
        for _ in range(int(1024 * scale)):
            file.write(chance.randbytes(1 << 20))


def _software_tar(target: Path, software: Sequence[Path], scale: float) -> None:
    # Libraries first: programs and their data, rather than documentation that is gzipped already.
    with tarfile.open(target / "software.tar", "w") as archive:
        for path, status in _files(software[::-1]):
            if status.st_size < GIB * scale / 8:
                archive.add(path)
            if archive.offset >= GIB * scale:
                return
    raise SystemExit("error: there is too little software; name more folders with --software")


def _small_files(target: Path, software: Sequence[Path], scale: float) -> None:
    count = 0
    for path, status in _files(software):
        if status.st_size <= SMALL:
            copy = target / path.absolute().relative_to("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, copy)
            count += 1
            if count >= SMALL_FILES * scale:
                return
    raise SystemExit("error: there are too few small files; name more folders with --software")


def _files(folders: Sequence[Path]) -> Iterator[tuple[Path, os.stat_result]]:
    for folder in folders:
        for directory, subdirectories, names in os.walk(folder):
            subdirectories.sort()
            for name in sorted(names):
                path = Path(directory, name)
                status = path.lstat()
                if stat.S_ISREG(status.st_mode) and os.access(path, os.R_OK):
                    yield path, status


WORKLOADS: dict[str, Callable[[Path, Sequence[Path], float], None]] = {
    "random": _random_bytes,
    "software": _software_tar,
    "small": _small_files,
}

"""Generate the data that the benchmarks back up. It is kept in the work folder for later runs."""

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
USUAL = ("random", "tar", "software", "tiny")
DEFAULT_SOFTWARE = [
    Path("/usr/lib"),
    Path(sys.base_prefix),
    Path("/usr/include"),
    Path("/usr/share"),
]

_SOFTWARE_FILES = 46_000
_SOFTWARE_BYTES = 0.7 * GIB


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
    """Return a digest of all file names, modes, modification times and contents."""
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
    with tarfile.open(target / "software.tar", "w") as archive:
        for path in _choose_software(software, scale):
            archive.add(path)


def _software_files(target: Path, software: Sequence[Path], scale: float) -> None:
    for path in _choose_software(software, scale):
        copy = target / path.absolute().relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, copy)


def _choose_software(software: Sequence[Path], scale: float) -> Iterator[Path]:
    """Yield real files, leaving out those that would push the total size ahead of the count."""
    count = size = 0
    for path, status in _files(software):
        allowed = _SOFTWARE_BYTES * (0.3 * scale + 0.7 * count / _SOFTWARE_FILES)
        if size + status.st_size <= allowed:
            yield path
            count, size = count + 1, size + status.st_size
            if count >= _SOFTWARE_FILES * scale:
                return
    raise SystemExit("error: there is too little software; name more folders with --software")


def _tiny_files(target: Path, software: Sequence[Path], scale: float) -> None:
    """Write files of 2 KiB that compress to about half, with 100 in each folder."""
    chance = random.Random(2)
    for number in range(int(100_000 * scale)):
        folder = target / f"{number // 10_000}" / f"{number // 100 % 100}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file-{number}.txt").write_text(chance.randbytes(1024).hex())


def _one_directory(target: Path, software: Sequence[Path], scale: float) -> None:
    for number in range(int(25_000 * scale)):
        (target / f"file-{number}.txt").write_text(f"file {number}\n" * 10)


def _nested(target: Path, software: Sequence[Path], scale: float) -> None:
    for number in range(int(100 * scale)):
        (target := target / "d").mkdir()
        (target / "f").write_text(f"file {number}")


def _files(folders: Sequence[Path]) -> Iterator[tuple[Path, os.stat_result]]:
    """Yield the readable files. Before Python 3.12, `os.walk` fails on very deep trees."""
    pending = list(folders)[::-1]
    while pending:
        folder = pending.pop()
        paths = sorted(folder.iterdir()) if os.access(folder, os.R_OK | os.X_OK) else []
        entries = [(path, path.lstat()) for path in paths]
        yield from (e for e in entries if stat.S_ISREG(e[1].st_mode) and os.access(e[0], os.R_OK))
        pending += [path for path, status in entries[::-1] if stat.S_ISDIR(status.st_mode)]


WORKLOADS: dict[str, Callable[[Path, Sequence[Path], float], None]] = {
    "random": _random_bytes,
    "tar": _software_tar,
    "software": _software_files,
    "tiny": _tiny_files,
    "flat": _one_directory,
    "deep": _nested,
}

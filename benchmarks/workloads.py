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
SMALL_FILES = 25_000
SMALL = 256 << 10
USUAL = ("random", "software", "small")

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


def _many_files(target: Path, software: Sequence[Path], scale: float) -> None:
    for number in range(int(10 * SMALL_FILES * scale)):
        folder = target / f"{number // 2500}" / f"{number // 25 % 100}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file-{number}.txt").write_text(f"file {number}\n" * 10)


def _one_directory(target: Path, software: Sequence[Path], scale: float) -> None:
    for number in range(int(SMALL_FILES * scale)):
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
    "software": _software_tar,
    "small": _small_files,
    "many": _many_files,
    "flat": _one_directory,
    "deep": _nested,
}

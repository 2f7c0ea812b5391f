"""The files and objects that the stored repositories hold. Changing them needs new archives."""

import os
import stat
import tarfile
from pathlib import Path

from tests.released.records import FOLDER

PASSWORD = "a password for tests"
MTIME_NS = 1_700_000_000_123_456_789
MIB = 1 << 20

FILES = {
    "empty": b"",
    "notes.txt": b"Remember the milk.\n" * 20,
    "sub/bytes.bin": bytes(range(256)) * 3,
    "sub/caf\u00e9 #1.txt": b"coffee\n",
}
LINKS = {"link": "notes.txt"}

OBJECTS = {
    "a//b/ odd+%20 \u00fc?.txt": (b"awkward", "text/plain", {}),
    "folder/": (b"", "application/x-directory", {}),
    "folder/page.html": (b"<p>Hello</p>", "text/html", {"owner": "ann", "stage": "final"}),
    "plain": (b"plain" * 50, "application/octet-stream", {}),
}


def many_files(label):
    """Return enough files for a run to stop among them. Labels of equal length give equal sizes."""
    return {f"{i // 2:02}/{i:02}.txt": f"{label} {i}\n".encode() for i in range(8)}


def as_objects(files):
    return {key: (data, "text/plain", {}) for key, data in files.items()}


def large(label):
    """Return 20 MiB that take several chunks and upload parts, but compress to almost nothing."""
    return b"".join(f"{label} {i}".encode().ljust(MIB, b"\0") for i in range(20))


def write_files(folder, files, links=()):
    for name, data in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        path.chmod(0o640)
        os.utime(path, ns=(MTIME_NS, MTIME_NS))
    for name in links:
        Path(folder, name).symlink_to(links[name])


def read_files(folder):
    paths = (path for path in Path(folder).rglob("*") if stat.S_ISREG(path.lstat().st_mode))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def unpack(release, name, folder):
    with tarfile.open(FOLDER / release / f"{name}.tar.xz") as archive:
        for member in archive:
            path = Path(folder, member.name)
            (path if member.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
            if member.isfile():
                path.write_bytes(archive.extractfile(member).read())


def checkpoints_in(repository):
    return {path.name for path in Path(repository).glob("cloudrestic/checkpoints/*")}

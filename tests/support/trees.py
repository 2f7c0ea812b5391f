"""Folders to back up, and a way to compare two of them completely."""

import hashlib
import os
import random
import socket
import stat
import struct
from pathlib import Path

MIB = 1 << 20

AWKWARD_NAMES = [
    *(b'a"b', b"a\\b", b"a\nb", "a\xa0b".encode(), b"\xff", b"\x80", "é".encode(), b"<&>"),
    *(b"a-b", b"a.txt", b" ", b"\x1b[31m", "\u2028".encode(), "日本語 🗄".encode(), b"n" * 255),
    *("\ufffd".encode(), b"\xed\xa0\x80", b"\xe2\x82", b"\x7f\a\b\f", b"..\\x"),
]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def write(root, files):
    """Write files below `root`. Each value is text, bytes, or a number of random bytes."""
    for seed, (name, content) in enumerate(files.items()):
        path = Path(root, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            content = noise(content, f"{seed}{name}")
        path.write_bytes(content.encode() if isinstance(content, str) else content)


def listing(root):
    return sorted(str(path.relative_to(root)) for path in Path(root).rglob("*"))


def stored(repo, snapshot="latest"):
    return [os.fsdecode(path[1:]) for path, _ in repo.ls(snapshot)]


def make_awkward(root, *, raw_link=True):
    """Create every kind of entry and metadata that the current user can create."""
    write(root, {"a/b/c": "deep", "empty": "", "text": "line\n" * 200_000, "big": 5 * MIB})
    write(root, {"zeros": bytes(2 * MIB) + b"x" + bytes(MIB), "locked/inside": "kept"})
    write(root, {f"names/{os.fsdecode(name)}": name for name in AWKWARD_NAMES})
    (root / "hollow").mkdir()
    os.link(root / "big", root / "a" / "big-too")
    os.symlink("a/b", root / "link")
    os.symlink('no "such" <file>\n', root / "dangling")
    if raw_link:
        os.symlink(b"x\xff", os.fsencode(root / "raw-link"))
    os.mkfifo(root / "fifo")
    os.setxattr(root / "text", "user.z", b"\0\xff")
    os.setxattr(root / "text", "user.a", b"first by name, second by age")
    os.setxattr(root / "hollow", "user.folder", b"yes")
    acl = [(1, 6, -1), (2, 4, 1234), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
    entries = b"".join(struct.pack("<HHi", *entry) for entry in acl)
    os.setxattr(root / "zeros", "system.posix_acl_access", struct.pack("<I", 2) + entries)
    if os.geteuid() == 0:
        write(root, {"setuid": "#!", "capable": "#!"})
        os.chown(root / "setuid", 1234, 5678)
        os.chmod(root / "setuid", 0o6755)
        os.chown(root / "capable", 1, 1)
        os.setxattr(
            root / "capable", "security.capability", struct.pack("<5I", 1 << 25, 4, 0, 0, 0)
        )
        os.chown(root / "link", 7, 8, follow_symlinks=False)
        os.mknod(root / "null", stat.S_IFCHR | 0o640, os.makedev(1, 3))
        os.mknod(root / "block", stat.S_IFBLK | 0o600, os.makedev(7, 250))
    os.chmod(root / "hollow", 0o1777)
    os.chmod(root / "locked" / "inside", 0o400)
    os.chmod(root / "locked", 0o555)
    os.utime(root / "empty", ns=(0, -(10**9)))
    os.utime(root / "a" / "b", ns=(0, 1_500_000_000_123_456_789))
    os.utime(root / "text", ns=(0, 1_000_000_000_100_000_000))
    os.utime(root / "link", ns=(0, 4_000_000_000 * 10**9), follow_symlinks=False)


def make_socket(name):
    with socket.socket(socket.AF_UNIX) as unix:
        unix.bind(name)


def describe(root):
    """Return everything that a restore must bring back, by path."""
    root = os.fsencode(root)
    paths = sorted(
        os.path.join(folder, name) for folder, dirs, files in os.walk(root) for name in dirs + files
    )
    first_names = {}
    described = {}
    for path in paths:
        s, name = os.lstat(path), os.path.relpath(path, root)
        facts = {"mode": oct(s.st_mode), "owner": (s.st_uid, s.st_gid), "mtime": s.st_mtime_ns}
        facts["xattrs"] = {
            attribute: os.getxattr(path, attribute, follow_symlinks=False)
            for attribute in os.listxattr(path, follow_symlinks=False)
        }
        if stat.S_ISREG(s.st_mode):
            facts["content"] = hashlib.sha256(Path(os.fsdecode(path)).read_bytes()).hexdigest()
            facts["same as"] = first_names.setdefault(s.st_ino, name)
        elif stat.S_ISLNK(s.st_mode):
            facts["target"] = os.readlink(path)
        elif not stat.S_ISDIR(s.st_mode):
            facts["device"] = s.st_rdev
        described[name] = facts
    return described

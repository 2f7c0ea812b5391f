"""A test file system that treats some different names as equal, and can limit their length."""

import errno
import os
import subprocess
import sys
import unicodedata
from contextlib import contextmanager
from pathlib import Path

import mfusepy

from tests.support.cli import wait_until

FOLDS = {
    "nothing": lambda name: name,
    "case": str.casefold,
    "accents": lambda name: unicodedata.normalize("NFD", name),
    "dots": lambda name: name.rstrip(". "),
    "dashes": lambda name: name.replace("-", "_"),
}
_STAT = ("st_mode", "st_nlink", "st_uid", "st_gid", "st_size", "st_ino")


@contextmanager
def mounted(folder, fold="nothing", longest=255):
    backing, point = folder / "backing", folder / "mounted"
    backing.mkdir()
    point.mkdir()
    command = [sys.executable, "-m", __name__, backing, point, fold, str(longest)]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as server:
        try:
            wait_until(lambda: point.is_mount() or server.poll() is not None)
            assert point.is_mount()
            yield point
        finally:
            subprocess.run(["fusermount3", "-uz", point], check=False)
            server.terminate()


class Passthrough(mfusepy.Operations):
    use_ns = True

    def __init__(self, root, fold, longest):
        self._root, self._fold, self._longest = root, fold, longest

    def _real(self, path):
        real = self._root
        for name in filter(None, path.split("/")):
            if len(os.fsencode(name)) > self._longest:
                raise OSError(errno.ENAMETOOLONG, "too long")
            same = (n for n in os.listdir(real) if self._fold(n) == self._fold(name))
            real = os.path.join(real, next(same, name))
        return real

    def getattr(self, path, fh=None):
        found = os.lstat(self._real(path))
        times = {f"st_{t}time": getattr(found, f"st_{t}time_ns") for t in "amc"}
        return {field: getattr(found, field) for field in _STAT} | times

    def statfs(self, path):
        return {"f_namemax": self._longest}

    def readdir(self, path, fh):
        return [".", "..", *os.listdir(self._real(path))]

    def mkdir(self, path, mode):
        return os.mkdir(self._real(path), mode) or 0

    def rmdir(self, path):
        return os.rmdir(self._real(path)) or 0

    def unlink(self, path):
        return os.unlink(self._real(path)) or 0

    def symlink(self, path, target):
        return os.symlink(target, self._real(path)) or 0

    def readlink(self, path):
        return os.readlink(self._real(path))

    def rename(self, old, new):
        return os.rename(self._real(old), self._real(new)) or 0

    def chmod(self, path, mode):
        return os.chmod(self._real(path), mode) or 0

    def chown(self, path, uid, gid):
        return os.lchown(self._real(path), uid, gid) or 0

    def utimens(self, path, times=None):
        return os.utime(self._real(path), ns=times, follow_symlinks=False) or 0

    def truncate(self, path, length, fh=None):
        return os.truncate(self._real(path), length) or 0

    def create(self, path, mode, fi=None):
        return os.open(self._real(path), os.O_RDWR | os.O_CREAT, mode)

    def open(self, path, flags):
        return os.open(self._real(path), flags)

    def read(self, path, size, offset, fh):
        return os.pread(fh, size, offset)

    def write(self, path, data, offset, fh):
        return os.pwrite(fh, data, offset)

    def release(self, path, fh):
        return os.close(fh) or 0


if __name__ == "__main__":
    backing, point, fold, longest = sys.argv[1:]
    uncached = {"entry_timeout": 0, "attr_timeout": 0, "negative_timeout": 0}
    operations = Passthrough(backing, FOLDS[fold], int(longest))
    mfusepy.FUSE(operations, point, foreground=True, nothreads=True, **uncached)

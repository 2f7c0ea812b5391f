"""The portable side needs nothing that only Linux has, and reports what it cannot do."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cloudrestic
from tests.support.trees import describe, make_awkward, write

# What Python has on Linux but not on macOS. `sendfile` writes only to sockets there.
LINUX_ONLY = {
    "os": """
        O_PATH O_NOATIME O_TMPFILE O_DIRECT getxattr setxattr listxattr removexattr sendfile
        sched_getaffinity posix_fadvise posix_fallocate POSIX_FADV_DONTNEED fdatasync pipe2
        copy_file_range splice pidfd_open eventfd memfd_create getrandom getresuid
    """.split(),  # noqa: SIM905
    "time": ["CLOCK_BOOTTIME", "CLOCK_TAI"],
}

_WITHOUT_LINUX = f"""
import os, pkgutil, sys, time
for module, names in {LINUX_ONLY}.items():
    for name in names:
        vars(sys.modules[module]).pop(name, None)
import cloudrestic
for module in pkgutil.walk_packages(cloudrestic.__path__, "cloudrestic."):
    if not module.name.endswith(("__main__", "platform.linux")):
        __import__(module.name)
from cloudrestic.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def run(repo):
    def run(*arguments, prelude="", side="portable", code=0):
        command = [sys.executable, "-c", prelude + _WITHOUT_LINUX, "-r", repo.url, *arguments]
        environment = os.environ | {"CLOUDRESTIC_PLATFORM": side}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == code, done.stderr
        return done.stderr

    return run


def test_a_backup_and_a_restore_need_no_call_that_only_linux_has(run, source, out):
    make_awkward(source)
    write(out, {"big/in the way": "", "surplus/f": ""})
    assert run("backup", ".") == ""
    assert run("restore", "latest", "--target", out, "--delete") == ""
    assert describe(out) == describe(source)


def test_the_linux_side_fails_without_those_calls_and_a_misspelled_side_is_reported(run):
    errors = run("snapshots", side="portabel", code=1)
    assert "ignoring CLOUDRESTIC_PLATFORM='portabel'" in errors
    assert "has no attribute 'O_PATH'" in errors


def test_without_the_xattr_package_backup_and_restore_warn(run, repo, source, out):
    write(source, {"f": "1"})
    os.setxattr("f", "user.a", b"1")
    repo.backup(".")
    hidden = "import sys; sys.modules['xattr'] = None"
    assert "cannot hold some of the extended" in run("restore", "latest", "-t", out, prelude=hidden)
    assert (out / "f").read_text() == "1"
    assert "does not save extended attributes" in run("backup", ".", prelude=hidden)


def test_the_attributes_of_a_symlink_are_not_dropped_in_silence(run, source, out, as_root):
    os.symlink("nowhere", "link")
    os.setxattr("link", "trusted.a", b"1", follow_symlinks=False)
    run("backup", ".")
    assert "without their extended attributes" in run("restore", "latest", "-t", out)
    assert os.readlink(out / "link") == "nowhere"


def test_no_module_outside_the_platform_package_names_a_linux_call():
    calls = [rf"\b{module}\.{name}\b" for module, names in LINUX_ONLY.items() for name in names]
    pattern = re.compile("|".join([*calls, r"[\"']/(proc|sys)/", r"[\"']fusermount"]))
    root = Path(cloudrestic.__file__).parent
    users = [path for path in root.rglob("*.py") if pattern.search(path.read_text())]
    assert users == [root / "platform" / "linux.py"]

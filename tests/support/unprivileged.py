"""Run the command line as an unprivileged user who has no user name."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

USER = 54321

# Everything is loaded first, since the interpreter may lie where only root can read it.
_SCRIPT = f"""
import difflib, encodings.ascii, os, pkgutil, sys
import cloudrestic, cloudrestic_backends.local.store, concurrent.futures.thread
for module in pkgutil.walk_packages(cloudrestic.__path__, "cloudrestic."):
    if not module.name.endswith("__main__"):
        __import__(module.name)
from cloudrestic.cli.main import main
main(["version", "--json"])
os.setgroups([]); os.setgid({USER}); os.setuid({USER})
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def home(as_root, monkeypatch):
    """Change to a working directory that the unprivileged user can reach."""
    folder = Path(tempfile.mkdtemp())
    monkeypatch.chdir(folder)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    yield folder
    shutil.rmtree(folder)


def as_user(home, *arguments, code=0):
    """Run a command as the unprivileged user, on the repository `repo` in `home`."""
    subprocess.run(["chown", "-R", f"{USER}:{USER}", home / "repo"], check=True)
    os.chown(home, USER, USER)
    command = [sys.executable, "-c", _SCRIPT, "-r", "repo", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done

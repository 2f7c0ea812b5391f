"""`kill -9` at every step that a backup takes in the repository."""

import itertools
import shutil
import signal
import subprocess
import sys

import cloudrestic
from tests.support.repositories import PASSWORD
from tests.support.trees import MIB, describe, write

DYING_BACKUP = """
import itertools, os, sys
from cloudrestic.cli.main import run
from cloudrestic.repository import index_files

index_files.BLOBS_PER_FILE = 3
url, last_step = sys.argv[1], int(sys.argv[2])
steps = itertools.count()

def count(event, arguments):
    changes = event in ("os.rename", "os.remove") and os.path.exists(arguments[0])
    if changes and str(arguments[0]).startswith(url) and next(steps) == last_step:
        os.kill(os.getpid(), 9)

sys.addaudithook(count)
sys.argv[1:] = ["-r", url, "--pack-size", "4", "backup", "."]
run()
"""


def test_restic_accepts_the_repository_after_each_and_a_rerun_completes(
    restic, repo, source, tmp_path
):
    write(source, {"old": MIB})
    repo.backup(".")
    write(source, {"big": 11 * MIB, "d/small": "x"})
    for step in itertools.count():
        url = str(shutil.copytree(repo.url, tmp_path / "copy"))
        died = subprocess.run([sys.executable, "-c", DYING_BACKUP, url, str(step)]).returncode
        if died == 0:
            break
        assert died == -signal.SIGKILL
        restic.run(url, "unlock")
        restic.run(url, "check", "--read-data")
        with cloudrestic.open(url, password=PASSWORD) as survivor:
            survivor.backup(".")
            survivor.restore("latest", tmp_path / "out")
        assert describe(tmp_path / "out") == describe(source)
        shutil.rmtree(url)
        shutil.rmtree(tmp_path / "out")
    assert step >= 7

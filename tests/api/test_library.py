"""The library's main calls, as a user's program makes them."""

import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import BackupOptions, InputError, RestoreOptions
from tests.support.repositories import PASSWORD, files
from tests.support.trees import describe, listing, stored, write


def test_the_main_job_prints_nothing_and_leaves_no_thread_or_descriptor(
    source, out, tmp_path, capfd
):
    write(source, {"d/f": "1"})
    cloudrestic.init(tmp_path / "new", password=PASSWORD).close()
    threads, descriptors = set(threading.enumerate()), len(os.listdir("/proc/self/fd"))
    with cloudrestic.open(tmp_path / "new", password=PASSWORD) as repo:
        result = repo.backup([Path("d")])
        assert repo.snapshots() == [result.snapshot]
        assert repo.restore("latest", out).items_restored == 2
        assert repo.check().ok
    assert describe(out) == describe(source)
    assert set(threading.enumerate()) <= threads
    assert len(os.listdir("/proc/self/fd")) <= descriptors
    assert capfd.readouterr() == ("", "")
    assert PASSWORD not in repr(repo)


def test_threads_can_share_a_repository(repo, source):
    write(source, {str(n): 1000 for n in range(6)})
    with ThreadPoolExecutor(3) as pool:
        saved = {result.snapshot for result in pool.map(repo.backup, listing(source))}
    assert set(repo.snapshots()) == saved
    assert repo.check().ok


def test_a_listing_holds_its_lock_until_it_is_closed(repo, source):
    write(source, {"a": "", "b": ""})
    nodes = repo.ls(repo.backup(".").snapshot)
    assert (next(nodes)[0], len(files(repo, "locks"))) == (b"/a", 1)
    nodes.close()
    assert files(repo, "locks") == []


def test_any_iterable_of_patterns_counts(repo, source, out):
    write(source, {"a": "", "b": "", "c": ""})
    repo.backup(".", BackupOptions(exclude=(path for path in [Path("a")])))
    assert stored(repo) == ["b", "c"]
    repo.restore("latest", out, RestoreOptions(include=iter(["b"])))
    assert listing(out) == ["b"]


@pytest.mark.parametrize(
    "misuse",
    [
        lambda repo: repo.backup("a", "b"),
        lambda repo: repo.restore(None, "out"),
        lambda repo: repo.backup_stream(b"bytes"),
        lambda repo: repo.backup_command("echo a"),
        lambda repo: repo.file_ids("packs"),
        lambda repo: BackupOptions(time="2020-01-01"),
        lambda repo: BackupOptions(exclude_larger_than=-1),
        lambda repo: RestoreOptions(include=[""]),
    ],
)
def test_misuse_is_an_input_error(repo, misuse):
    with pytest.raises(InputError):
        misuse(repo)


def test_an_error_keeps_its_result_and_hint_between_processes(repo, source):
    write(source, {"a": ""})
    with pytest.raises(cloudrestic.BackupIncompleteError) as raised:
        repo.backup(["a", "missing"])
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.hint, copy.result) == (
        str(raised.value),
        raised.value.hint,
        raised.value.result,
    )


def test_the_names_that_load_on_demand_are_those_of_the_stub():
    exec(Path(cloudrestic.__file__).with_suffix(".pyi").read_text(), stub := {})
    assert {name: stub[name] for name in stub["__all__"]} == {
        name: getattr(cloudrestic, name) for name in cloudrestic.__all__
    }
    assert not hasattr(cloudrestic, "nothing")

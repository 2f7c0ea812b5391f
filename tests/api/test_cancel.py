"""Cancelling a call from another thread."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import cloudrestic
from cloudrestic import CancelledError, InputError
from tests.support.repositories import PASSWORD, files
from tests.support.trees import write


def test_a_cancelled_backup_saves_no_snapshot_unlocks_and_keeps_its_uploads(hooks, source):
    write(source, {f"f{n}": 3 << 20 for n in range(40)})
    cancel = threading.Event()
    hooks.once("put", "data/", cancel.set)
    with pytest.raises(CancelledError, match="was cancelled"):
        hooks.repo.backup(".", cancel=cancel)
    assert (hooks.repo.snapshots(), files(hooks.repo, "locks")) == ([], [])
    assert 0 < hooks.repo.backup(".").summary.data_added < 120 << 20
    assert hooks.repo.check(cloudrestic.CheckOptions(read_data=True)).ok


@pytest.mark.parametrize(
    "call",
    [
        lambda repo, cancel: repo.backup(".", cancel=cancel),
        lambda repo, cancel: repo.restore("latest", "out", cancel=cancel),
        lambda repo, cancel: repo.check(cancel=cancel),
        lambda repo, cancel: repo.prune(cancel=cancel),
        lambda repo, cancel: repo.copy_from(repo, cancel=cancel),
        lambda repo, cancel: cloudrestic.mirror(repo.url, "mirror", cancel=cancel),
        lambda repo, cancel: cloudrestic.open(repo.url, password=PASSWORD, cancel=cancel),
    ],
)
def test_a_call_that_is_cancelled_beforehand_sends_no_request(hooks, source, call):
    (cancel := threading.Event()).set()
    with pytest.raises(CancelledError):
        call(hooks.repo, cancel)
    assert hooks.requests == []


def test_the_event_of_open_cancels_later_calls_and_listings(repo, source):
    write(source, {f"d{n}/f": "" for n in range(3)})
    repo.backup(".")
    cancel = threading.Event()
    with cloudrestic.open(repo.url, password=PASSWORD, cancel=cancel) as opened:
        listing = opened.ls("latest")
        next(listing)
        cancel.set()
        for call in (lambda: list(listing), opened.snapshots, opened.check):
            with pytest.raises(CancelledError, match="was cancelled"):
                call()
    assert files(repo, "locks") == []


def test_cancelling_ends_the_wait_for_a_lock(repo, hooks, source):
    write(source, {"a": ""})
    repo.backup(".")
    listing, cancel = repo.ls("latest"), threading.Event()
    next(listing)
    hooks.once("get", "locks/", cancel.set)
    with hooks.open(retry_lock=3600) as waiting, pytest.raises(CancelledError):
        waiting.repair_index(cancel=cancel)
    listing.close()
    assert files(repo, "locks") == []


def test_a_task_on_the_callers_executor_ends_before_a_cancelled_mirror_does(repo, source, tmp_path):
    write(source, {"a": ""})
    repo.backup(".")
    cancel, running = threading.Event(), []

    class Slow(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            def slowly():
                running.append(cancel.set())
                time.sleep(1)
                try:
                    return function(*arguments)
                finally:
                    running.pop()

            return super().submit(slowly)

    with Slow(1) as executor:
        options = cloudrestic.MirrorOptions(executor=executor)
        with pytest.raises(CancelledError):
            cloudrestic.mirror(repo.url, tmp_path / "mirror", options, cancel=cancel)
        assert running == []


def test_an_event_of_asyncio_is_refused_because_it_is_not_safe_with_threads(repo):
    with pytest.raises(InputError, match=r"`cancel` must be a threading\.Event"):
        repo.check(cancel=asyncio.Event())

"""Plan, work and join: under the template's state machine, and as the tasks of a Cloud Run job."""

import json
import os
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from cloudrestic import BackupIncompleteError, Error, InputError, PruneOptions
from cloudrestic.serverless import environment, gcp, tasks
from tests.support import buckets
from tests.support.iam import Template
from tests.support.invocations import invoke
from tests.support.repositories import PASSWORD, files
from tests.support.state_machine import Execution, ExecutionError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_shards")]

STACK = Template(Workers=3)
MACHINE = STACK.properties("Runner")["Definition"]
SCHEDULED = json.loads(STACK.properties("Runner")["Events"]["Backup"]["Properties"]["Input"])
KEYS = [*(f"key-{n:03d}" for n in range(70)), *(f"d/{n % 3}/{n:02d}" for n in range(40))]
DYING = """
import json, os, sys
from cloudrestic.repository.session import Session
from tests.support.invocations import invoke
from tests.support.memory_bucket import shrink_folders
shrink_folders()
Session.save_document = lambda *_: os.kill(os.getpid(), 9)
invoke(json.loads(sys.argv[1]))
"""


@pytest.fixture(autouse=True)
def function(repo, s3, bucket, monkeypatch):
    monkeypatch.setattr(environment, "_warm", [])
    monkeypatch.setattr("cloudrestic.serverless.dispatcher._prepare_process", lambda: None)
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", bucket.url)
    buckets.fill(bucket, {key: key.encode() for key in KEYS})


def one_process(repo, bucket):
    return buckets.back_up(repo, bucket, force=True, host="one").snapshot.tree


def as_lambda(arn, event):
    try:
        return invoke(event)
    except Error as error:
        raise ExecutionError(type(error).__name__) from error


def test_workers_that_time_out_die_and_run_twice_give_the_tree_of_one_process(
    repo, bucket, time_up, restic, monkeypatch, capsys
):
    monkeypatch.setattr("cloudrestic.operations.backup.contents._BATCH_FILES", 2)
    monkeypatch.setattr("cloudrestic.operations.backup.archiver._MAX_QUEUED", 2)
    monkeypatch.setattr("cloudrestic.operations.backup.archiver._ASSEMBLE_EVERY", 1)
    seen, mutex = Counter(), threading.Lock()

    def troubled(arn, event):
        assert arn.endswith("BackupFunction")
        with mutex:
            seen[step := event["action"], number := event.get("range")] += 1
            is_first = seen[step, number] == 1
        if number in (1, 4) and is_first:
            command = [sys.executable, "-c", DYING, json.dumps(event)]
            assert subprocess.run(command, capture_output=True).returncode == -9
            raise ExecutionError("Runtime.ExitError")
        if number == 2:
            with ThreadPoolExecutor(1) as pool:
                twin, answer = pool.submit(as_lambda, arn, event), as_lambda(arn, event)
            return twin.result() and answer
        answer = as_lambda(arn, event)
        seen[answer["status"]] += 1
        if is_first and (number == 3 or step == "join"):  # The reply is lost.
            raise ExecutionError("Sandbox.Timedout")
        return answer

    time_up(3)
    (answer,) = (execution := Execution(MACHINE, troubled)).run(SCHEDULED)
    (snapshot,) = repo.snapshots()
    assert (answer["snapshot_id"], snapshot.tree) == (snapshot.id, one_process(repo, bucket))
    assert answer["summary"]["total_files_processed"] == len(KEYS)
    assert seen["incomplete"] > 3 and seen["work", 11] and seen["join", None] >= 2
    history, key = "".join(execution.history), repo.cat("masterkey").decode()
    assert not any(secret in history for secret in (PASSWORD, json.loads(key)["encrypt"], "key-0"))
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    assert {line["action"] for line in lines if line.get("Action") == "backup"} == {"join"}
    restic.run(repo.url, "check", "--read-data")
    repo.prune(PruneOptions(max_unused=0))
    repo.check()


def test_a_range_that_keeps_failing_ends_the_execution_without_a_snapshot(repo):
    def failing(arn, event):
        if event.get("range") == 5:
            raise ExecutionError("Runtime.OutOfMemory")
        return as_lambda(arn, event)

    with pytest.raises(ExecutionError, match="OutOfMemory"):
        Execution(MACHINE, failing).run(SCHEDULED)
    assert not repo.snapshots()


def test_a_range_whose_report_is_lost_is_done_again(repo, bucket):
    calls = Counter()

    def lying(arn, event):
        calls[event.get("range")] += 1
        is_lost = event.get("range") == 2 and calls[2] == 1
        return {"status": "complete"} if is_lost else as_lambda(arn, event)

    Execution(MACHINE, lying).run(SCHEDULED)
    assert (calls[1], calls[2]) == (1, 2) and repo.snapshot("latest").tree == one_process(
        repo, bucket
    )


def test_a_restore_runs_in_the_maintenance_function(repo, bucket, new_bucket, time_up):
    target, arns = new_bucket(), set()
    invoke({"action": "backup"})
    whole = {"action": "restore", "target": target.url}
    time_up(6)
    execution = Execution(MACHINE, lambda arn, event: arns.add(arn) or as_lambda(arn, event))
    (answer,) = execution.run({"events": [{"action": "plan", "of": whole, "workers": 1}]})
    assert buckets.data_of(target) == buckets.data_of(bucket)
    assert answer["summary"]["items_restored"] + answer["summary"]["items_skipped"] == len(KEYS)
    assert [arn.rpartition(":")[2] for arn in arns] == ["MaintenanceFunction"]


def test_an_incomplete_snapshot_fails_every_join(repo, bucket, calls):
    calls.refuse(["read"], "key-007")
    join = (planned := invoke({"action": "plan", "of": {"action": "backup", "ranges": 2}}))["next"]
    for number in planned["ranges"]:
        invoke(join | {"action": "work", "range": number})
    with pytest.raises(BackupIncompleteError):
        invoke(join)
    with pytest.raises(Error, match="is incomplete"):
        invoke(join)
    assert len(repo.snapshots()) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"of": {"action": "prune"}},
        {"of": {"action": "backup", "exclude": ["other"]}},
        {"of": {"action": "backup", "source": "/etc", "host": "h"}},
        {"of": {"action": "backup", "dry_run": True}},
        {"of": "backup"},
        {"plan": "../keys"},
        {"plan": "0" * 32},
        {"range": 2},
        {"range": None},
    ],
)
def test_a_step_that_does_not_fit_its_plan_is_refused(change):
    join = invoke({"action": "plan", "of": {"action": "backup", "ranges": 2}})["next"]
    with pytest.raises(InputError):
        invoke(join | {"action": "work", "range": 0} | change)


class TestCloudRun:
    @pytest.fixture(autouse=True)
    def job(self, monkeypatch):
        for name, value in {
            "_POLL_SECONDS": 0.01,
            "_LEAST_WAIT_FOR_RANGE": 0,
            "_WAIT_FOR_PLAN": 0,
        }.items():
            monkeypatch.setattr(tasks, name, value)
        monkeypatch.setenv("CLOUD_RUN_EXECUTION", "backup-x7k2p")
        monkeypatch.setenv("CLOUD_RUN_TASK_COUNT", "3")
        monkeypatch.setenv("CLOUD_RUN_TASK_INDEX", "0")

    def task(self, number, *events):
        os.environ["CLOUD_RUN_TASK_INDEX"] = str(number)
        return gcp.main(events)

    def test_the_tasks_share_the_ranges_and_the_first_joins(self, repo, bucket, calls, monkeypatch):
        others, shares = [1, 2], []

        def run_another(seconds):
            shares.append(calls.count("read"))
            assert self.task(others.pop()) == 0

        monkeypatch.setattr(tasks, "_LEAST_WAIT_FOR_RANGE", 600)
        monkeypatch.setattr(tasks._TaskRun, "_pause", run_another)
        assert self.task(0) == 0 and not others and calls.count("read") == len(KEYS)
        assert 25 < shares[0] < 50 < shares[1] < 85
        assert repo.snapshot("latest").tree == one_process(repo, bucket)

    def test_the_first_task_does_what_the_others_leave_and_late_ones_do_nothing(self, repo, bucket):
        assert self.task(1) == 0 and not repo.snapshots()
        assert [self.task(number) for number in (0, 2, 0)] == [0, 0, 0]
        (snapshot,) = repo.snapshots()
        assert snapshot.tree == one_process(repo, bucket)
        assert len(files(repo, "cloudrestic/checkpoints")) == 1

    def test_the_first_task_takes_over_within_a_short_time_limit(self, repo, monkeypatch, capsys):
        monkeypatch.setattr(tasks, "_LEAST_WAIT_FOR_RANGE", 10**6)
        monkeypatch.setattr(tasks, "_SHARE_FOR_WAITING", 1e-4)
        monkeypatch.setenv("CLOUDRESTIC_MAX_DURATION", "1h")
        assert [self.task(0), self.task(1)] == [0, 0] and repo.snapshots()
        lines = map(json.loads, capsys.readouterr().out.splitlines())
        assert [line["action"] for line in lines if "status" in line] == ["backup", "work"]

    def test_a_task_that_runs_out_of_time_asks_for_a_retry(self, repo, monkeypatch):
        monkeypatch.setenv("CLOUDRESTIC_MAX_DURATION", "1h")
        monkeypatch.setattr(tasks, "_SHARE_FOR_NEW_WORK", 0)
        assert self.task(0) == os.EX_TEMPFAIL and not repo.snapshots()

    @pytest.mark.parametrize(
        "events", [['{"action": "prune"}'], ['{"action": "backup"}'] * 2, ["7"]]
    )
    def test_other_events_are_refused(self, events):
        assert self.task(0, *events) == 1 and self.task(3) == 1

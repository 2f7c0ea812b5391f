"""The state machine, with made-up replies of the functions."""

import json

import pytest

from tests.support.iam import Template
from tests.support.state_machine import Execution, ExecutionError

STACK = Template()
MACHINE = STACK.properties("Runner")["Definition"]
EACH = MACHINE["States"][MACHINE["StartAt"]]
LOOP = EACH["ItemProcessor"]
COMPLETE = {"status": "complete", "action": "backup", "snapshot_id": "0011", "summary": {}}


def execute(given, replies, calls):
    def invoke(arn, event):
        calls.append((arn.rpartition(":")[2], event))
        return next(replies)

    return Execution(MACHINE, invoke).run(given)


def scheduled(name, stack=STACK):
    return json.loads(stack.properties("Runner")["Events"][name]["Properties"]["Input"])


def incomplete(**next_event):
    return {"status": "incomplete", "action": next_event["action"], "next": next_event}


RANGES = LOOP["States"]["EachRange"]["ItemProcessor"]


@pytest.mark.parametrize("machine", [LOOP, RANGES])
def test_every_state_exists_and_is_reached(machine):
    targets = {machine["StartAt"]}
    for state in machine["States"].values():
        for step in (state, *state.get("Choices", [])):
            targets |= {step[key] for key in ("Next", "Default") if key in step}
    assert targets == machine["States"].keys()


def test_a_range_is_retried_like_any_action():
    assert RANGES["States"]["Work"]["Retry"] == LOOP["States"]["Invoke"]["Retry"]


def test_a_backup_is_sent_its_next_event_until_it_is_complete():
    calls = []
    replies = [incomplete(action="backup", tags=[tag]) for tag in "ab"]
    assert execute(scheduled("Backup"), iter([*replies, COMPLETE]), calls) == [COMPLETE]
    events = [{"action": "backup"}, *(reply["next"] for reply in replies)]
    assert calls == [("BackupFunction", event) for event in events]


def test_the_rounds_are_bounded():
    calls = []
    with pytest.raises(ExecutionError, match="TooManyRounds"):
        execute(scheduled("Backup"), iter([incomplete(action="backup")] * 1000), calls)
    assert f" {len(calls)} invocations" in LOOP["States"]["GiveUp"]["Cause"]


def test_maintenance_finishes_each_step_before_the_next():
    calls = []
    replies = iter([COMPLETE, incomplete(action="prune"), COMPLETE, COMPLETE])
    execute(scheduled("Maintenance"), replies, calls)
    keep = {"keep_within": "2d", "keep_daily": 7, "keep_weekly": 5, "keep_monthly": 12}
    assert EACH["MaxConcurrency"] == 1
    assert {function for function, _ in calls} == {"MaintenanceFunction"}
    assert [event for _, event in calls] == [
        {"action": "forget", **keep},
        {"action": "prune"},
        {"action": "prune"},
        {"action": "check", "read_data_subset": "5%"},
    ]


def test_the_mirror_comes_after_the_check():
    events = scheduled("Maintenance", Template(MirrorBucket="a.b", MirrorPrefix="c/"))["events"]
    assert events[-2]["action"] == "check"
    assert events[-1] == {"action": "mirror", "destination": "s3:s3.amazonaws.com/a.b/c/"}


def waits(error):
    for retry in LOOP["States"]["Invoke"]["Retry"]:
        if {error, "States.ALL", "States.TaskFailed"} & set(retry["ErrorEquals"]):
            first, rate = retry["IntervalSeconds"], retry["BackoffRate"]
            longest = retry.get("MaxDelaySeconds", float("inf"))
            return [min(first * rate**n, longest) for n in range(retry["MaxAttempts"])]
    return []


def test_only_errors_that_may_pass_are_retried():
    for error in ("LockedError", "LockLostError", "StorageError"):
        assert sum(waits(error)) > 20 * 60
    for error in ("Sandbox.Timedout", "Runtime.OutOfMemory"):
        assert waits(error)[0] > 120  # Until then, the killed function's lock holds.
    for kind in ("Input", "WrongPassword", "Damage", "BackupIncomplete", "CheckFailed"):
        assert waits(f"{kind}Error") == []


def test_protection_comes_first_so_that_no_other_failure_keeps_it_from_running():
    events = scheduled("Maintenance", Template(ObjectLock="true"))["events"]
    assert [event["action"] for event in events] == ["protect", "forget", "prune", "check"]

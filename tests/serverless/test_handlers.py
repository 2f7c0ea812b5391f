"""The serverless handlers, called in the test's own process."""

import base64
import json
import shutil
import subprocess
import sys
import threading
import time
from datetime import datetime

import boto3
import botocore.client
import functions_framework
import pytest

import cloudrestic
from cloudrestic.runtime.time_limit import TimeLimit
from cloudrestic.serverless import environment, gcp
from cloudrestic_backends.s3.thin.path import ThinPath
from cloudrestic_backends.s3.thin.requests import OPERATIONS
from tests.support import iam
from tests.support.attributes import recorded, retag, versioned
from tests.support.buckets import S3Folder, fill
from tests.support.invocations import direct, invoke
from tests.support.repositories import PASSWORD, crafting, plant_document
from tests.support.trees import MIB, noise, stored


def until_complete(event):
    for _ in range(99):
        if (answer := invoke(event))["status"] == "complete":
            return answer
        event = answer["next"]
    pytest.fail("the invocations get nowhere")


def bridged(folder, key):
    return {"source": "aws.s3", "detail": direct(folder, key)["Records"][0]["s3"]}


def queued(*events):
    records = [
        {"eventSource": "aws:sqs", "messageId": f"m{number}", "body": json.dumps(event)}
        for number, event in enumerate(events)
    ]
    return {"Records": records}


@pytest.fixture(autouse=True)
def cold_start(monkeypatch):
    monkeypatch.setattr(environment, "_warm", [])
    monkeypatch.setattr("cloudrestic.serverless.dispatcher._prepare_process", lambda: None)


@pytest.fixture
def function(hooks, s3, bucket, monkeypatch):
    """The repository of a function that has backed the bucket up once."""
    monkeypatch.setenv("RESTIC_REPOSITORY", hooks.url)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    bucket.put("first", b"1")
    invoke({"action": "backup", "source": bucket.url, "tags": ["t"], "exclude": ["*.tmp"]})
    return hooks.repo


@pytest.fixture
def sent(monkeypatch):
    """The calls that botocore or the thin path makes for us, and not for the test."""
    calls, call, thin_call = [], botocore.client.BaseClient._make_api_call, ThinPath.call
    inside = threading.local()

    def recording(client, operation, parameters):
        if "Boto3" not in client.meta.config.user_agent and not vars(inside):
            calls.append((client.meta.service_model.service_name, operation, dict(parameters)))
        return call(client, operation, parameters)

    def recording_thin(path, method, arguments):
        calls.append(("s3", OPERATIONS[method].name, dict(arguments)))
        inside.is_thin = True  # What it passes on to botocore is the same call, or is not sent.
        try:
            return thin_call(path, method, arguments)
        finally:
            del inside.is_thin

    monkeypatch.setattr(ThinPath, "call", recording_thin)
    monkeypatch.setattr(ThinPath, "get_together", lambda *arguments: False)
    monkeypatch.setattr(botocore.client.BaseClient, "_make_api_call", recording)
    return calls


@pytest.mark.parametrize(
    "wrap",
    [
        direct,
        bridged,
        lambda *at: queued(direct(*at), {"Event": "s3:TestEvent"}),
        lambda *at: queued(bridged(*at)),
        lambda *at: queued({"Type": "Notification", "Message": json.dumps(direct(*at))}),
    ],
    ids=["direct", "eventbridge", "sqs", "eventbridge-sqs", "sns-sqs"],
)
def test_a_notification_updates_just_its_key(function, bucket, calls, wrap):
    fill(bucket, {"a b+c%41.txt": b"2", "not-announced": b"3"})
    answer = invoke(wrap(bucket, "a+b%2Bc%2541.txt"))
    assert (stored(function), calls.count("list_items")) == (["a b+c%41.txt", "first"], 0)
    latest = function.snapshot()
    assert (answer["snapshot_id"], answer["summary"]["files_new"]) == (latest.id, 1)
    assert (latest.tags, latest.excludes) == (("t",), ("*.tmp",))


def test_duplicate_late_and_excluded_events_change_nothing(function, bucket):
    fill(bucket, {"f": b"new", "x.tmp": b"4"})
    updated = invoke(direct(bucket, "f"))["snapshot_id"]
    late_delete = direct(bucket, "f")
    late_delete["Records"][0]["eventName"] = "ObjectRemoved:Delete"
    for event in (direct(bucket, "f", "f"), late_delete, direct(bucket, "x.tmp", "was/here")):
        assert invoke(event)["snapshot_id"] == updated
    assert len(function.snapshots()) == 2


def test_sqs_is_asked_to_deliver_only_the_messages_that_failed(function, bucket, calls, capsys):
    fill(bucket, {"bad": b"1", "good": b"2", "too": b"3"})
    calls.refuse(["describe", "read"], "bad")
    answer = invoke(queued("junk", direct(bucket, "good"), direct(bucket, "bad", "too")))
    assert answer["batchItemFailures"] == [{"itemIdentifier": "m0"}, {"itemIdentifier": "m2"}]
    assert (answer["status"], stored(function)) == ("partial", ["first", "good", "too"])
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["Failed"] == 1
    again = invoke(queued(direct(bucket, "bad")))
    assert (again["snapshot_id"], len(again["batchItemFailures"])) == (answer["snapshot_id"], 1)
    calls.refuse([])
    assert invoke(queued(direct(bucket, "bad")))["batchItemFailures"] == []


def test_without_a_queue_a_failure_is_raised_after_the_rest_is_saved(function, bucket, calls):
    fill(bucket, {"bad": b"1", "good": b"2", "too": b"3"})
    calls.refuse(["describe", "read"], "bad")
    with pytest.raises(cloudrestic.BackupIncompleteError, match="Access Denied"):
        invoke(direct(bucket, "bad", "good"))
    with pytest.raises(cloudrestic.InputError, match="event is not known"):
        invoke({"Records": [{}, *direct(bucket, "too")["Records"]]})
    assert stored(function) == ["first", "good", "too"]


def test_a_source_that_has_gone_costs_only_its_messages(function, s3, bucket):
    s3.client.create_bucket(Bucket=bucket.prefix)
    doomed = S3Folder(s3.client, bucket=bucket.prefix)
    doomed.put("f", b"1")
    invoke({"action": "backup", "source": doomed.url})
    doomed.delete("f")
    s3.client.delete_bucket(Bucket=doomed.bucket)
    answer = invoke(queued(direct(doomed, "f"), direct(bucket, "first")))
    assert answer["batchItemFailures"] == [{"itemIdentifier": "m0"}]
    with pytest.raises(cloudrestic.SourceError):
        invoke(queued(direct(doomed, "f")))


def test_a_restore_that_is_cut_off_pins_its_snapshot(function, bucket, calls, monkeypatch):
    fill(bucket, {f"{n}": b"old" for n in range(40)})
    saved = invoke({"action": "backup", "source": bucket.url})["snapshot_id"]
    fill(bucket, {f"{n}": b"other" for n in range(40)})
    calls.before = lambda verb, *_: time.sleep(0.5 * (verb == "write"))
    monkeypatch.setattr(TimeLimit, "is_over", property(lambda _: calls.count("write") > 16))
    event = {"action": "restore", "target": bucket.url, "target_options": {"connections": "16"}}
    answer = invoke(event | {"delete": True})
    assert (answer["status"], answer["next"]["snapshot"]) == ("incomplete", saved)


def test_overlapping_invocations_lose_no_update(function, bucket):
    fill(bucket, dict.fromkeys("abc", b"x"))
    bucket.delete("first")
    threads = [threading.Thread(target=invoke, args=[direct(bucket, k)]) for k in [*"abc", "first"]]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert stored(function) == ["a", "b", "c"]


def test_events_for_the_repository_cause_no_request(s3, bucket, sent, monkeypatch):
    monkeypatch.setenv("RESTIC_REPOSITORY", s3.url(f"{bucket.prefix}/repo"))
    answer = invoke(direct(bucket, "repo/locks/1", "repo/data/ab/2"))
    assert (answer["status"], answer["ignored"], sent) == ("complete", 2, [])


def test_the_first_notification_of_a_configured_source_backs_all_of_it_up(
    s3, bucket, tmp_path, monkeypatch
):
    monkeypatch.setenv("RESTIC_REPOSITORY", str(tmp_path / "new"))
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", f"s3:{s3.endpoint}/backups/{bucket.prefix}/")
    monkeypatch.setenv("CLOUDRESTIC_INIT", "true")
    fill(bucket, {"a": b"1", "b": b"2"})
    assert invoke(direct(S3Folder(s3.client), "elsewhere"))["ignored"] == 1
    assert invoke(direct(bucket, "a"))["summary"]["files_new"] == 2


@pytest.mark.parametrize("first", ["schedule", "notification"])
def test_the_template_says_what_to_leave_out(repo, new_bucket, monkeypatch, first):
    bucket = new_bucket("moto")
    stack = iam.Template(Exclude="*.tmp, with space/", SkipArchived="true").environment("backup")
    for name in ("CLOUDRESTIC_EXCLUDE", "CLOUDRESTIC_SKIP_ARCHIVED"):
        monkeypatch.setenv(name, stack[name])
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.options["s3.endpoint"])
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", bucket.url)
    fill(bucket, {"a": b"1", "a.tmp": b"2", "with space/b": b"3"})
    bucket.put("cold", b"4", StorageClass="GLACIER")
    scheduled = {"action": "backup", "source": f"{bucket.url}/"}
    invoke(scheduled if first == "schedule" else direct(bucket, "a"))
    bucket.put("colder", b"5", StorageClass="DEEP_ARCHIVE")
    fill(bucket, {"b": b"6", "b.tmp": b"7"})
    assert invoke(direct(bucket, "b", "b.tmp", "colder"))["status"] == "complete"
    assert stored(repo) == ["a", "b"]
    with pytest.raises(cloudrestic.BackupIncompleteError, match="archived"):
        invoke({"action": "backup", "skip_archived": False})
    monkeypatch.setenv("CLOUDRESTIC_SKIP_ARCHIVED", "ture")
    with pytest.raises(cloudrestic.InputError, match="true or false"):
        invoke({"action": "backup"})


def test_one_changed_key_costs_the_same_in_a_bucket_of_any_size(function, hooks, bucket, sent):
    costs = []
    for count in (2, 20_000):
        with crafting(function) as craft:
            folder = craft.dir(b"d", *(craft.file(b"%05d" % n, b"x") for n in range(count)))
            craft.root = craft.tree(folder)
        document = function.snapshot().document
        function.forget(cloudrestic.ForgetOptions(snapshots=function.file_ids("snapshot")))
        fields = {"paths": [bucket.url], "hostname": "backups", "time": "2020-01-01T00:00:00Z"}
        plant_document(function, "snapshots", json.loads(document) | fields)
        function.prune()
        environment._warm.clear()
        bucket.put("d/00001", b"%d" % count)
        sent.clear()
        hooks.requests.clear()
        invoke(direct(bucket, "d/00001"))
        costs.append((len(sent), len(hooks.requests)))
        assert len(stored(function)) == count + 1
    assert costs[0][0] == costs[1][0] == 2
    assert costs[1][1] <= costs[0][1] + 2  # A tree may lie across two blocks of its pack.


def test_a_warm_invocation_derives_no_key_and_reads_only_new_files(function, hooks, bucket):
    invoke({"action": "backup", "source": bucket.url})
    bucket.put("new", b"2")
    hooks.requests.clear()
    invoke({"action": "backup", "source": bucket.url})
    assert hooks.keys("get", "keys") == hooks.keys("get", "index") == []
    assert len(hooks.keys("get", "snapshots")) == 1
    assert not [
        t for t in threading.enumerate() if t.name.startswith("cloudrestic-") and t.is_alive()
    ]


def test_a_warm_index_does_not_outlive_a_prune(function, bucket, restic):
    event = {"action": "backup", "source": bucket.url}
    invoke(event)
    function.forget(cloudrestic.ForgetOptions(snapshots=function.file_ids("snapshot")))
    function.prune()
    assert invoke(event)["summary"]["data_blobs"] == 1
    restic.run(function.url.removeprefix("hooked:"), "check", "--read-data")


def test_a_warm_key_does_not_outlive_its_repository(function, repo, bucket):
    shutil.rmtree(repo.url)
    with cloudrestic.init(repo.url, password=PASSWORD) as new:
        assert (
            invoke({"action": "backup", "source": bucket.url})["snapshot_id"] == new.snapshot().id
        )


def test_an_update_that_runs_out_of_time_fails_and_is_carried_on(function, bucket, calls, time_up):
    bucket.put("huge", noise(50 * MIB))
    time_up(1)
    with pytest.raises(cloudrestic.OutOfTimeError):
        invoke(direct(bucket, "huge"))
    time_up(1000)
    bucket.put("other", b"2")
    invoke(direct(bucket, "other"))
    invoke(direct(bucket, "huge", "other"))
    assert stored(function) == ["first", "huge", "other"]
    assert calls.bytes_read < 59 * MIB


def test_logs_are_json_and_the_last_line_has_the_metrics(function, bucket, capsys):
    capsys.readouterr()
    invoke({"action": "check", "read-data": True})
    with pytest.raises(cloudrestic.SourceError):
        invoke({"action": "backup", "source": f"{bucket.url}/\x1b[31m"})
    lines = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert {line["requestId"] for line in lines} == {"42"}
    endings = [line for line in lines if "_aws" in line]
    assert [(e["Action"], e["Succeeded"], e["Failed"]) for e in endings] == [
        ("check", 1, 0),
        ("backup", 0, 1),
    ]
    (declared,) = endings[0]["_aws"]["CloudWatchMetrics"]
    assert {*declared["Dimensions"][0], *(m["Name"] for m in declared["Metrics"])} <= set(
        endings[0]
    )


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        *(
            (e, "event is not known")
            for e in ({}, None, [], "x", {"Records": [{}]}, {"pw": "hunter2"})
        ),
        ({"Records": [{"eventSource": "aws:sqs", "body": "text"}]}, "event is not known"),
        ({"source": "aws.events", "detail-type": "Scheduled Event"}, "event is not known"),
        ({"action": "bakcup"}, "use backup, forget"),
        ({"action": ["backup"]}, "there is no action"),
        ({"action": "backup"}, "no source"),
        ({"action": "backup", "source": "bucket/x"}, "written s3://bucket/prefix"),
        ({"action": "backup", "source": "s3://b", "exclude": "*"}, "exclude is not valid"),
        ({"action": "forget", "keep_dayly": 7}, "no policy was given|did you mean keep_daily"),
        ({"action": "forget", "keep_last": 1, "keep_dayly": 7}, "did you mean keep_daily"),
        ({"action": "prune", "dry_run": "nope"}, "dry_run is not valid"),
        ({"action": "restore"}, "no target"),
        ({"action": "restore", "target": "bucket/x"}, "no target that outlives the function"),
        ({"action": "backup", "exclude": ["\ud800"]}, "exclude is not valid"),
        ({"action": "mirror", "destination": "bucket/x"}, "no destination"),
        ({"action": "mirror"}, "no destination"),
    ],
)
def test_a_bad_event_is_a_clear_error(repo, monkeypatch, capsys, event, complaint):
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    with pytest.raises(cloudrestic.InputError, match=complaint) as raised:
        invoke(event)
    assert "hint: " in str(raised.value)
    assert "hunter2" not in str(raised.value) + capsys.readouterr().out


def test_the_deadline_is_fixed_before_garbage_is_collected(repo, monkeypatch):
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    steps = []

    def recording(*arguments):
        steps.append("deadline")
        return environment.Environment(*arguments)

    monkeypatch.setattr("cloudrestic.serverless.dispatcher.Environment", recording)
    monkeypatch.setattr("gc.collect", lambda: steps.append("collect"))
    invoke({"action": "check"})
    assert steps[:2] == ["deadline", "collect"]


def test_buffers_grow_with_the_functions_memory(repo, monkeypatch):
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    sizes = [
        environment.Environment(9, mb * MIB, print).settings.budget.total for mb in (128, 256, 2048)
    ]
    assert sizes[0] < sizes[1] < 64 * MIB < sizes[2]


@pytest.fixture
def vault(moto, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{moto[0]}")
    monkeypatch.delenv("RESTIC_PASSWORD")
    return boto3.Session().client


def test_the_password_may_be_in_secrets_manager_or_ssm(cli, vault, monkeypatch, tmp_path):
    name = tmp_path.name
    arn = vault("secretsmanager").create_secret(Name=name, SecretString=f"{PASSWORD}\n")["ARN"]
    vault("secretsmanager").create_secret(Name=f"{name}j", SecretString=json.dumps({"k": PASSWORD}))
    vault("ssm").put_parameter(Name=f"/{name}/p", Value=PASSWORD, Type="SecureString")
    for reference in (arn, name, f"secretsmanager:{name}j#k", f"ssm:/{name}/p", f"/{name}/p"):
        monkeypatch.setenv("CLOUDRESTIC_PASSWORD_SECRET", reference)
        cli("cat", "config")
    for reference in ("hunter2", f"{name}#hunter2", "ssm:hunter2"):
        error = cli("snapshots", "--password-secret", reference, code=1).err
        assert ("password secret" in error, "hunter2" in error) == (True, False)


@pytest.mark.slow
def test_the_roles_allow_every_call_that_the_handler_makes(vault, moto, sent, time_up, monkeypatch):
    client, secrets = moto[1], vault("secretsmanager")
    for name in ("data", "repository", "restored", "mirrored"):
        client.create_bucket(Bucket=name)
    template = iam.Template(
        PasswordSecretArn=secrets.create_secret(Name="roles", SecretString=PASSWORD)["ARN"],
        SourceBucket="data",
        SourcePrefix="in/",
        RepositoryPrefix="r/",
        RestoreBucket="restored",
        RestorePrefix="out/",
        MirrorBucket="mirrored",
    )
    source, target = S3Folder(client, "in", "data"), S3Folder(client, "out", "restored")

    def run(role, *events):
        environment._warm.clear()
        with monkeypatch.context() as patch:
            for name, value in template.environment(role).items():
                patch.setenv(name, value.replace("s3:s3.amazonaws.com/", "s3://"))
            patch.setenv("CLOUDRESTIC_OPTIONS", "s3.multipart-threshold=5M")
            sent.clear()
            answers = list(map(until_complete, events))
        needed = [right for call in sent for right in iam.needed(*call)]
        assert [right for right in needed if not template.allows(role, *right)] == []
        return answers, {operation for _, operation, _ in sent}

    fill(source, {"d/": b"", "huge": noise(30 * MIB), "gone": noise(MIB, 1)})
    time_up(5)
    _, first = run("backup", {"action": "backup"})
    source.delete("gone")
    _, second = run("backup", direct(source, "gone", "d/"))
    assert {"GetSecretValue", "UploadPart", "HeadObject", "DeleteObject"} <= first | second
    target.put("stranger", b"x")
    answers, operations = run(
        "maintenance",
        {"action": "forget", "keep_last": "1"},
        {"action": "prune", "max_unused": "0"},
        {"action": "check", "read_data": True},
        {"action": "restore", "target": target.url, "delete": True},
        {"action": "mirror", "destination": "s3://mirrored", "delete": True},
    )
    assert {"ListMultipartUploads", "CompleteMultipartUpload", "CopyObject"} <= operations
    assert answers[0]["summary"]["snapshots_removed"] == 1
    assert answers[1]["summary"]["bytes_freed"] >= MIB
    assert target.read() == source.read()


def test_a_cloud_run_job_runs_its_events_in_turn(repo, new_bucket, monkeypatch, time_up, capsys):
    source, target = new_bucket("gcs"), new_bucket("gcs")
    source.put("huge", noise(30 * MIB))
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", source.url)
    monkeypatch.setenv("CLOUDRESTIC_MAX_DURATION", "3600s")
    time_up(1)
    assert (gcp.main([]), gcp.main(["{"]), gcp.main(['{"action": "nothing"}'])) == (75, 1, 1)
    events = [{"action": "backup"}, {"action": "restore", "target": target.url}]
    command = [sys.executable, "-m", "cloudrestic.serverless.gcp", *map(json.dumps, events)]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    endings = [line for line in map(json.loads, lines) if "status" in line]
    assert [(e["action"], e["status"]) for e in endings] == [
        (e["action"], "complete") for e in events
    ]
    assert target.read() == source.read()


def test_a_cloud_event_function_takes_storage_events_and_messages(repo, new_bucket, monkeypatch):
    source = new_bucket("gcs")
    source.put("first", b"1")
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    app = functions_framework.create_app("on_event", gcp.__file__, "cloudevent")

    def post(kind, data):
        headers = {"ce-id": "1", "ce-specversion": "1.0", "ce-source": "//test", "ce-type": kind}
        return app.test_client().post("/", headers=headers, json=data).status_code

    message = "google.cloud.pubsub.topic.v1.messagePublished"
    action = base64.b64encode(json.dumps({"action": "backup", "source": source.url}).encode())
    assert post(message, {"message": {"data": action.decode()}}) == 200
    fill(source, {"a+b": b"2", "c": b"3"})
    resource = {"bucket": "backups", "name": f"{source.prefix}/a+b"}
    assert post("google.cloud.storage.object.v1.finalized", resource) == 200
    attributes = {"bucketId": "backups", "objectId": f"{source.prefix}/c"}
    assert post(message, {"message": {"attributes": attributes}}) == 200
    assert post(message, {"message": {}}) == 500
    assert stored(repo) == ["a+b", "c", "first"]


def test_a_tag_notification_updates_the_snapshot_without_a_download(function, bucket, calls):
    retag(bucket, "first", {"state": "reviewed"})
    assert invoke(bridged(bucket, "first"))["summary"]["files_changed"] == 1
    assert (recorded(function, "first")["tags"], calls.count("read")) == ('{"state":"reviewed"}', 0)


def test_snapshots_are_listed_and_chosen_by_time(function, bucket):
    old = invoke({"action": "backup", "source": bucket.url, "time": "2020-01-01T00:00:00Z"})
    everything = invoke({"action": "snapshots"})
    assert [s["id"] for s in everything["snapshots"]] == [s.id for s in function.snapshots()]
    assert everything["summary"] == {"count": 2, "is_truncated": False}
    for choice in ({"at": "yesterday"}, {"snapshot": "latest~1"}, {"at": "2020-01-01T00:00Z"}):
        assert invoke({"action": "snapshots", **choice})["snapshot_id"] == old["snapshot_id"]
    with pytest.raises(cloudrestic.InputError, match="is not a time"):
        invoke({"action": "snapshots", "at": "teatime"})


def test_a_diff_and_a_dry_run_show_what_a_rollback_would_do(function, bucket, monkeypatch):
    fill(bucket, {"first": b"changed", "added": b"2", "x.tmp": b"3"})
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", bucket.url)
    answer = invoke({"action": "diff", "check_tags": True})
    assert [tuple(change.values()) for change in answer["changes"]] == [
        ("/added", "+"),
        ("/first", "M"),
    ]
    assert (answer["summary"]["not_covered"], answer["summary"]["is_truncated"]) == (1, False)
    monkeypatch.setattr("cloudrestic.serverless.actions._LONGEST_LIST", 50)
    cut = invoke({"action": "diff"})
    assert (len(cut["changes"]), cut["summary"]["count"], cut["summary"]["is_truncated"]) == (
        1,
        2,
        True,
    )
    rollback = {"action": "restore", "target": bucket.url, "delete": True}
    assert invoke(rollback | {"dry_run": True})["summary"]["cost"]["total"] > 0
    with pytest.raises(cloudrestic.InputError, match="refusing to delete 1 "):
        invoke(rollback | {"max_delete": 0})


def test_a_relative_time_stays_the_same_in_the_next_invocation(function, new_bucket, time_up):
    source = versioned(new_bucket("seaweed"))
    source.put("huge", noise(30 * MIB))
    time_up(5)
    answer = invoke({"action": "backup", "source": source.url, "source_at": "0s ago"})
    moment = datetime.fromisoformat(answer["next"]["source_at"])
    assert function.snapshot(until_complete(answer["next"])["snapshot_id"]).time == moment

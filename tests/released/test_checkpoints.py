"""Each checkpoint that a release wrote is found, used as far as it may be trusted, and removed.

A checkpoint is found by an HMAC of its task's `ascii()`, which holds the names of classes and
fields. If a test here fails after a rename, users' checkpoints would be orphaned too.
"""

import os
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import cloudrestic
from tests.released import launcher, samples, stage
from tests.released.samples import MIB, PASSWORD
from tests.released.tasks import PATTERN_FILE, TASKS

AMPLE = 3600
"""A time limit in seconds. Only a run with a limit trusts all that a checkpoint says."""

pytestmark = pytest.mark.skipif(not os.path.isdir(stage.HERE), reason=f"needs {stage.HERE}")


def each(*kinds, is_large=False):
    cases = [
        pytest.param(name, task, id=f"{name}-{task.name}")
        for name in (["v2"] if is_large else ["v1", "v2"])
        for task in TASKS
        if task.kind in kinds and task.is_large == is_large
    ]
    return pytest.mark.parametrize(("name", "task"), cases)


@contextmanager
def removing_its_checkpoint(name, task, contents):
    before, own = samples.checkpoints_in(name), contents[task.name]["checkpoint"]
    assert own in before
    yield
    assert samples.checkpoints_in(name) == before - {own}


def finish(name, task, contents):
    """Run the task to its end. A checkpoint that cannot be decoded would give a warning."""
    events = []
    with (
        removing_its_checkpoint(name, task, contents),
        cloudrestic.open(name, password=PASSWORD, progress=events.append) as repo,
    ):
        result = task.run(repo, contents["snapshots"], max_duration=AMPLE)
    assert [e for e in events if isinstance(e, cloudrestic.Notice) and e.level == "warning"] == []
    return result


def files_in(name, snapshot):
    with cloudrestic.open(name, password=PASSWORD) as repo:
        repo.restore(snapshot, "out")
    return samples.read_files("out")


def begin_upload(s3_bucket, task, earlier):
    """Put the parts in the bucket that the interrupted restore had sent."""
    client, data = s3_bucket.client, samples.large("large")
    upload = {"Bucket": s3_bucket.name, "Key": f"{task.name}/large"}
    upload["UploadId"] = client.create_multipart_upload(**upload)["UploadId"]
    s3_bucket.upload_ids[earlier["upload"]] = upload["UploadId"]
    for number in earlier["parts"]:
        client.upload_part(
            PartNumber=number, Body=data[(number - 1) * 8 * MIB :][: 8 * MIB], **upload
        )


@each("disk backup")
def test_a_disk_backup_reads_no_finished_file_again(stored, name, task):
    contents = stored(name)
    # With the same size and mtime, this content gets into the snapshot only if a file is read.
    altered = samples.many_files(task.name.upper())
    samples.write_files(task.name, altered)
    result = finish(name, task, contents)
    root = task.options.get("as_path", task.name).lstrip("/")
    done = contents[task.name]["done"]
    assert 0 < len(done) < len(altered)
    expected = altered | {path: task.files[path] for path in done}
    assert files_in(name, result.snapshot) == {f"{root}/{p}": data for p, data in expected.items()}


@each("bucket backup")
def test_a_bucket_backup_downloads_no_finished_object_again(stored, s3_bucket, name, task):
    contents = stored(name)
    s3_bucket.fill(task.name, samples.as_objects(task.files))
    result = finish(name, task, contents)
    done = set(contents[task.name]["done"])
    assert 0 < len(done) < len(task.files)
    assert {request.key for request in s3_bucket.sent("GET", task.name)} == task.files.keys() - done
    assert files_in(name, result.snapshot) == task.files


@each("bucket backup", "bucket update", is_large=True)
def test_a_backup_goes_on_in_the_middle_of_an_object(stored, s3_bucket, name, task):
    contents = stored(name)
    s3_bucket.fill(task.name, samples.as_objects(task.files))
    result = finish(name, task, contents)
    ranges = [request.headers["range"] for request in s3_bucket.sent("GET", task.name)]
    assert min(int(text.removeprefix("bytes=").partition("-")[0]) for text in ranges) >= MIB // 2
    assert files_in(name, result.snapshot)["large"] == task.files["large"]


@each("disk restore")
def test_a_disk_restore_keeps_the_finished_files(stored, name, task):
    """The files are new here, so no checkpoint may vouch for them: they are hashed, and kept."""
    contents, files = stored(name), samples.many_files("many")
    done = {path: files[path.removeprefix("many/")] for path in contents[task.name]["done"]}
    assert 0 < len(done) < len(files)
    samples.write_files(task.name, done)
    result = finish(name, task, contents)
    assert result.bytes_skipped == sum(map(len, done.values()))
    assert samples.read_files(Path(task.name, "many")) == files


@each("bucket restore")
def test_a_bucket_restore_keeps_the_finished_objects(stored, s3_bucket, name, task):
    contents = stored(name)
    files = {f"many/{path}": data for path, data in samples.many_files("many").items()}
    done = {key: files[key] for key in contents[task.name]["done"]}
    assert 0 < len(done) < len(files)
    s3_bucket.fill(task.name, samples.as_objects(done))
    finish(name, task, contents)
    assert {request.key for request in s3_bucket.sent("PUT", task.name)} == files.keys() - done
    assert {key: found[0] for key, found in s3_bucket.read(task.name).items()} == files


@each("bucket restore", is_large=True)
def test_a_bucket_restore_goes_on_with_its_upload(stored, s3_bucket, name, task):
    contents, data = stored(name), samples.large("large")
    earlier = contents[task.name]
    begin_upload(s3_bucket, task, earlier)
    finish(name, task, contents)
    parts = [
        (r.query["uploadId"], int(r.query["partNumber"])) for r in s3_bucket.sent("PUT", task.name)
    ]
    assert sorted(parts) == [(earlier["upload"], n) for n in (1, 2, 3) if n not in earlier["parts"]]
    assert s3_bucket.read(task.name)["large"][0] == data


@each("check")
def test_a_check_reads_only_the_packs_that_are_left(stored, name, task):
    contents = stored(name)
    resumed = finish(name, task, contents)
    with cloudrestic.open(name, password=PASSWORD) as repo:
        whole = task.run(repo, contents["snapshots"], max_duration=AMPLE)
    assert 0 < resumed.packs_read < whole.packs_read


@pytest.mark.parametrize(
    "task", [task for task in TASKS if task.kind != "bucket update"], ids=lambda task: task.name
)
def test_the_command_line_finds_the_same_checkpoint(stored, s3_bucket, monkeypatch, task):
    """A flag's value or default goes into the key as it is passed: `[]` is not `()`."""
    contents = stored("v2")
    monkeypatch.setenv("RESTIC_PASSWORD", PASSWORD)
    if task.options.get("device_id_for_hardlinks"):
        monkeypatch.setenv("RESTIC_FEATURES", "device-id-for-hardlinks")
    samples.write_files(".", PATTERN_FILE)
    if task.kind == "disk backup":
        samples.write_files(task.name, task.files)
    elif task.kind == "bucket backup":
        s3_bucket.fill(task.name, samples.as_objects(samples.many_files(task.name)))
    elif task.is_large:
        begin_upload(s3_bucket, task, contents[task.name])
    command = ["-r", "v2", *task.arguments(contents["snapshots"]), "--max-duration", f"{AMPLE}s"]
    with removing_its_checkpoint("v2", task, contents):
        done = launcher.run(*command, now_ns=time.time_ns())
        assert done.code == 0, done.err

"""Write the stored repositories and the vault with the code that is imported.

Unlike the tests, this patches a few private names, to get cheap keys and to stop runs at a known
point. None of them changes a format. A later release may need them spelled differently.
"""

import os
import sys
import tarfile
import tempfile
import time
from contextlib import chdir, contextmanager
from pathlib import Path

import pytest

import cloudrestic
from tests.released import records, samples
from tests.released.s3_proxy import BUCKET, proxied_bucket
from tests.released.samples import PASSWORD
from tests.released.stage import HERE, set_stage
from tests.released.tasks import TASKS

STORED_SETTINGS = {"consistency_window": 0.01, "retention_mode": "compliance"}


def write_all(release, moto, patch):
    """`patch` is a `pytest.MonkeyPatch`."""
    patch.setenv("PWD", HERE)
    set_stage(patch.setattr, time.time_ns())
    _use_cheap_keys(patch)
    contents = {}
    for version in (1, 2):
        with proxied_bucket(*moto) as bucket:
            for name, value in bucket.environment.items():
                patch.setenv(name, value)
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                contents[f"v{version}"] = _write_repository(version, bucket)
                _pack(release, f"v{version}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        samples.write_files("disk", samples.FILES, samples.LINKS)
        with cloudrestic.init_vault(f"{HERE}/vault", password=PASSWORD) as vault:
            vault.backup(f"{HERE}/disk")
        _pack(release, "vault")
    records.write(release, "repositories", contents)


def _module_with(name):
    modules = [m for key, m in list(sys.modules.items()) if key.startswith("cloudrestic.")]
    return next(module for module in modules if name in vars(module))


def _use_cheap_keys(patch):
    """Spare each test half a second of scrypt. The cost is a field of the key file."""
    cloudrestic.init("memory:loads-the-modules", password=PASSWORD).close()
    module = _module_with("calibrate")
    patch.setattr(module, "calibrate", lambda: module.Cost(128, 1, 1))


@contextmanager
def _time_runs_out(task):
    """End a run's time after its first few steps. Pauses keep its threads in step."""
    limit_class, steps = _module_with("TimeLimit").TimeLimit, []
    note_progress = limit_class.note_progress
    is_backup = task.kind.endswith(("backup", "update"))

    def counting(limit, **options):
        steps.append(None)
        note_progress(limit, **options)

    def is_up(limit):
        time.sleep(0.05)
        return len(steps) >= (3 if is_backup else 1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limit_class, "note_progress", counting)
        patch.setattr(limit_class, "is_up", property(is_up))
        if is_backup and task.is_large:
            patch.setattr(limit_class, "is_pressing", property(is_up))
        patch.setattr(_module_with("_BATCH_FILES"), "_BATCH_FILES", 1)
        yield


def _spread_over_packs(repo):
    """Store the files of "many" in several packs, so that a restore or a check can stop early."""
    for name, data in samples.many_files("many").items():
        samples.write_files("many", {name: data})
        repo.forget(cloudrestic.ForgetOptions(snapshots=[repo.backup("many").snapshot.id]))


def _write_repository(version, bucket):
    samples.write_files("disk", samples.FILES, samples.LINKS)
    stored = cloudrestic.StoredSettings(**STORED_SETTINGS)
    url, tagged = f"v{version}", cloudrestic.BackupOptions(tags=["released"])
    events = []
    with cloudrestic.init(
        url, password=PASSWORD, version=version, stored_settings=stored, progress=events.append
    ) as repo:
        _spread_over_packs(repo)
        bucket.fill("objects", samples.OBJECTS)
        sources = {"disk": "disk", "many": "many", "bucket": f"s3://{BUCKET}/objects"}
        if version > 1:
            bucket.fill("large", samples.as_objects({"large": samples.large("large")}))
            bucket.fill("bucket-update", samples.as_objects({"small": b"small"}))
            sources |= {"large": f"s3://{BUCKET}/large", "base": f"s3://{BUCKET}/bucket-update"}
        snapshots = {name: repo.backup(path, tagged).snapshot.id for name, path in sources.items()}
        contents = {"written_ns": time.time_ns(), "snapshots": snapshots}
        for task in TASKS:
            if version > 1 or not task.is_large:
                contents[task.name] = _interrupt(task, repo, snapshots, bucket, events)
    return contents


def _interrupt(task, repo, snapshots, bucket, events):
    """Run a task until its time is up, and return what the tests must know of that run."""
    before, more = samples.checkpoints_in(repo.url), {"max_duration": 1000}
    if task.kind.endswith(("backup", "update")):
        more |= {"read_concurrency": 1, "report_items": True}
    elif task.kind == "bucket restore":
        more["target_options"] = {"connections": "1"}
    events.clear()
    if task.kind == "disk backup":
        samples.write_files(task.name, task.files)
    elif task.kind in ("bucket backup", "bucket update"):
        bucket.fill(task.name, samples.as_objects(task.files))
    try:
        with _time_runs_out(task):
            task.run(repo, snapshots, **more)
    except cloudrestic.OutOfTimeError:
        (checkpoint,) = samples.checkpoints_in(repo.url) - before
    else:
        raise AssertionError(f"{task.name} finished in one run")
    found = {"checkpoint": checkpoint}
    if task.kind.endswith("backup"):
        paths = [event.path for event in events if isinstance(event, cloudrestic.ItemDone)]
        found["done"] = [p for p in task.files if any(d.endswith(p.encode()) for d in paths)]
    if task.kind == "disk restore":
        found["done"] = sorted(samples.read_files(task.name))
    if task.kind == "bucket restore":
        found["done"] = sorted(bucket.read(task.name))
        for put in bucket.sent("PUT", task.name):
            if "uploadId" in put.query:
                found["upload"] = put.query["uploadId"]
                found.setdefault("parts", []).append(int(put.query["partNumber"]))
    return found


def _pack(release, name):
    def anonymous(member):
        is_spare = member.isdir() and Path(member.name).parent.name == "data"
        if is_spare and not os.listdir(member.name):
            return None
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(records.FOLDER / release / f"{name}.tar.xz", "w:xz") as archive:
        archive.add(name, filter=anonymous)

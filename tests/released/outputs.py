"""Run every command with --json, and describe its exit code, its output and its metrics."""

import hashlib
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import cloudrestic
from tests.released import launcher, records, samples
from tests.released.s3_proxy import BUCKET
from tests.released.shapes import shape_of

COMMAND = [sys.executable, "-m", "cloudrestic"]

# The steps of one scenario, in order. The repository is the stored one of version 2. A word in
# braces is the ID of one of its snapshots, or of the blob, tree, pack or key that the runner finds.
STEPS = """
version
features
options
doctor
snapshots
snapshots --group-by host,paths,tags
ls {disk}
find notes.txt
find --blob {blob}
find --tree {tree}
diff {disk} {many}
stats
stats --mode raw-data
cat config
cat snapshot {disk}
list snapshots
dump {disk} /disk/notes.txt --target dumped
cost {disk} --provider s3
settings
key list
thaw {disk} --status
backup files -vv
backup files no-such-file
backup files --dry-run
backup files --host alone
backup s3://{s3}/objects
backup s3://{s3}/slow --max-duration 1ms
restore {disk} --target out -vv --verify
restore {disk} --target out --delete -vv --exclude notes.txt
restore {bucket} --target s3://{s3}/out
check --read-data
tag {many} --add more
rewrite {disk} --exclude notes.txt
forget --keep-last 1 --group-by host --dry-run
forget {large} --prune
prune --dry-run
repair index
repair snapshots
recover
migrate
unlock
cache
generate --bash-completion completion
-r mirrored mirror --from-repo v2
-r v1 copy --from-repo v2 {disk}
-r v1 migrate upgrade_repo_v2
-r v1 key add --new-password-file password
-r v1 key passwd --new-password-file password
-r v1 key remove {key}
-r new init
protect
-r new-vault vault init
-r vault vault backup files
-r vault vault snapshots
-r vault vault ls
-r vault vault restore latest --target out-of-vault
-r vault vault check
-r no-such-repository snapshots
snapshots --password-file wrong
snapshots --no-such-flag
restore 00000000 --target out
-r damaged check --read-data
-r damaged restore {disk} --target out-of-damaged
-r damaged repair packs {pack}
"""

_METRIC = re.compile(r"^(\w+)\{(.*)\} \S+$", re.MULTILINE)


def describe(release, bucket):
    """The working directory must be empty, and `bucket` the one that the environment leads to."""
    names = _prepare(release, bucket)
    found = {}
    for step in STEPS.strip().splitlines():
        if "{key}" in step:
            names["key"] = _spare_key()
        found[step] = _describe(*_run(shlex.split(step.format(**names))))
    return found | _describe_long_runs()


def _environment():
    password = {f"RESTIC_{prefix}PASSWORD": samples.PASSWORD for prefix in ("", "FROM_")}
    return os.environ | password | {"RESTIC_REPOSITORY": "v2", "RESTIC_PROGRESS_FPS": "60"}


def _run(arguments):
    Path("metrics").unlink(missing_ok=True)
    return launcher.run("--json", "--metrics-file", "metrics", *arguments, variables=_environment())


def _describe(code, out, err, *, with_status=False):
    """Whether a short run prints a `status` document is a matter of timing."""
    found = {"exit code": code}
    for label, text in (("", out), ("stderr ", err)):
        shape = shape_of(_documents(text), label)
        found |= {k: v for k, v in shape.items() if with_status or not k.startswith("status$")}
    found.pop("summary$.seconds_elapsed", None)  # A restore leaves it out if it is 0.
    metrics = Path("metrics").read_text() if Path("metrics").exists() else ""
    for name, labels in _METRIC.findall(metrics):
        found[f"metric {name}"] = sorted(re.findall(r'(\w+)="', labels))
    return found


def _documents(text):
    """Return the one document that the text is, or those of its lines. Other lines are skipped."""
    for parts in ([text], text.splitlines()):
        documents = []
        for part in parts:
            with suppress(ValueError):
                documents.append(json.loads(part))
        if documents := [each for each in documents if isinstance(each, dict | list)]:
            return documents
    return []


def _prepare(release, bucket):
    for name in ("v1", "v2", "vault"):
        samples.unpack(release, name, ".")
    samples.write_files("files", samples.FILES, samples.LINKS)
    samples.write_files(".", {"password": samples.PASSWORD.encode(), "wrong": b"wrong"})
    bucket.fill("objects", samples.OBJECTS)
    bucket.fill("slow", samples.as_objects({"large": samples.large("slow")}))
    snapshots = records.read(release, "repositories")["v2"]["snapshots"]
    blob = hashlib.sha256(samples.FILES["notes.txt"]).hexdigest()
    with cloudrestic.open("v2", password=samples.PASSWORD) as repo:
        nodes = dict(repo.ls(snapshots["disk"]))
        indexes = [json.loads(repo.cat("index", id)) for id in repo.file_ids("index")]
    packs = (pack for index in indexes for pack in index["packs"])
    pack = next(p["id"] for p in packs if any(each["id"] == blob for each in p["blobs"]))
    shutil.copytree("v2", "damaged")
    path = Path("damaged", "data", pack[:2], pack)
    path.write_bytes(bytes(path.stat().st_size))
    tree = nodes[b"/disk/sub"].subtree.hex()
    return snapshots | {"blob": blob, "tree": tree, "pack": pack, "s3": BUCKET}


def _spare_key():
    """Return the key of v1 that its password does not open first."""
    with cloudrestic.open("v1", password=samples.PASSWORD) as repo:
        return next(key.id for key in repo.list_keys() if not key.is_current)


@contextmanager
def _started(*arguments, **streams):
    command = [*COMMAND, "--json", *arguments]
    Path("metrics").unlink(missing_ok=True)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
    with subprocess.Popen(command, env=_environment(), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def _stopped(process, first_line):
    process.send_signal(signal.SIGTERM)
    process.wait(60)
    out, err = process.communicate()
    return process.returncode, first_line + out, err


def _describe_long_runs():
    found = {}
    with _started("backup", "--stdin") as backup:
        backup.stdin.write("\0" * samples.MIB * 10)
        backup.stdin.flush()
        line = next(line for line in backup.stdout if '"bytes_done"' in line)
        found["repair index, during a backup"] = _describe(*_run(["repair", "index"]))
        Path("metrics").unlink(missing_ok=True)
        found["backup --stdin, stopped"] = _describe(*_stopped(backup, line), with_status=True)
    with _started("serve", "--no-auth", "--listen", "127.0.0.1:0") as server:
        found["serve, stopped"] = _describe(*_stopped(server, server.stdout.readline()))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed, _started("snapshots", stdout=closed) as listing:
        found["snapshots, to a closed pipe"] = {"exit code": listing.wait(60)}
    return found

"""Each environment variable of a release still has its effect, however the code reads it."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic.serverless import aws
from tests.released import launcher, samples
from tests.released.s3_proxy import BUCKET
from tests.released.samples import PASSWORD

ON_S3 = f"s3://{BUCKET}/repository"

# With the variables, the command ends with this exit code. Without them it ends with another.
EFFECTS = [
    ("RESTIC_REPOSITORY=v2 RESTIC_FROM_REPOSITORY=v1", "copy --host nobody", 0),
    ("RESTIC_REPOSITORY_FILE=url-2 RESTIC_FROM_REPOSITORY_FILE=url-1", "copy --host nobody", 0),
    ("RESTIC_PASSWORD=wrong", "-r v2 snapshots", 12),
    ("RESTIC_PASSWORD_FILE=wrong", "-r v2 snapshots", 12),
    ("RESTIC_PASSWORD_COMMAND='cat wrong'", "-r v2 snapshots", 12),
    ("CLOUDRESTIC_PASSWORD_SECRET=clashes", "-r v2 snapshots -p password", 1),
    ("RESTIC_FROM_PASSWORD=wrong", "-r v2 copy --from-repo v1", 12),
    ("RESTIC_FROM_PASSWORD_FILE=wrong", "-r v2 copy --from-repo v1", 12),
    ("RESTIC_FROM_PASSWORD_COMMAND='cat wrong'", "-r v2 copy --from-repo v1", 12),
    (
        "CLOUDRESTIC_FROM_PASSWORD_SECRET=clashes",
        "-r v2 copy --from-repo v1 --from-password-file password",
        1,
    ),
    ("CLOUDRESTIC_PROFILE=home CLOUDRESTIC_PROFILE_FILE=etc/profiles.toml", "snapshots", 0),
    ("CLOUDRESTIC_CONSISTENCY_WINDOW=bad", "-r v2 snapshots", 1),
    ("CLOUDRESTIC_MEMORY_LIMIT=bad", "-r v2 snapshots", 1),
    ("CLOUDRESTIC_PRICES=missing", "-r v2 cost --provider s3", 1),
    ("RESTIC_COMPRESSION=bad", "-r v2 snapshots", 1),
    ("RESTIC_PACK_SIZE=1", "-r v2 snapshots", 1),
    ("RESTIC_READ_CONCURRENCY=1000", "-r v2 backup password", 1),
    ("RESTIC_HOST=nobody", "-r v2 ls latest", 1),
    ("RESTIC_IGNORE_INODE=true", f"-r v2 backup s3://{BUCKET}/objects", 1),
    ("RESTIC_IGNORE_CTIME=true", f"-r v2 backup s3://{BUCKET}/objects", 1),
    ("RESTIC_CACERT=missing", f"-r {ON_S3} snapshots", 1),
    ("RESTIC_TLS_CLIENT_CERT=missing", f"-r {ON_S3} snapshots", 1),
]
_ROLE = ("ARN", "SESSION_NAME", "EXTERNAL_ID", "POLICY", "REGION", "STS_ENDPOINT")
EFFECTS += [  # Each of these is refused alone, before any request.
    (f"RESTIC_{prefix}AWS_ASSUME_ROLE_{name}=bad", command, 1)
    for name in _ROLE
    for prefix, command in [
        ("", f"-r {ON_S3} snapshots"),
        ("FROM_", f"-r v2 copy --from-repo {ON_S3}"),
    ]
]


@pytest.fixture(autouse=True)
def scene(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("v1", "v2"):
        samples.unpack(release, name, tmp_path)
    texts = {"url-1": "v1", "url-2": "v2", "password": PASSWORD, "wrong": "wrong"}
    texts["etc/profiles.toml"] = '[home]\nrepository-file = "../url-2"'
    samples.write_files(".", {name: text.encode() for name, text in texts.items()})
    monkeypatch.setenv("RESTIC_PASSWORD", PASSWORD)
    monkeypatch.setenv("RESTIC_FROM_PASSWORD", PASSWORD)


def run(command, variables=""):
    pairs = [word.split("=", 1) for word in shlex.split(variables)]
    return launcher.run(*shlex.split(command), variables=pairs)


def test_each_variable_changes_how_a_command_ends(s3_bucket):
    s3_bucket.fill("objects", samples.OBJECTS)
    without = {command: run(command).code for command in {command for _, command, _ in EFFECTS}}
    assert [variables for variables, command, code in EFFECTS if without[command] == code] == []
    found = {variables: run(command, variables).code for variables, command, _ in EFFECTS}
    assert found == {variables: code for variables, _, code in EFFECTS}


def test_variables_reach_the_requests(s3_bucket):
    keys = "ACCESS_KEY_ID=other SECRET_ACCESS_KEY=secret SESSION_TOKEN=token"
    variables = " ".join(f"RESTIC_FROM_AWS_{word}" for word in keys.split())
    done = run(f"-r v2 copy --from-repo {ON_S3}", f"{variables} RESTIC_HTTP_USER_AGENT=agent")
    assert done.code == 10, done.err
    headers = s3_bucket.requests[0].headers
    assert "Credential=other/" in headers["authorization"]
    assert (headers["x-amz-security-token"], headers["user-agent"]) == ("token", "agent")


def test_variables_log_in_to_a_rest_server(rclone_server):
    url = f"rest:http://{rclone_server}/nothing"
    for prefix, command in [
        ("", f"-r {url} snapshots"),
        ("FROM_", f"-r v2 copy --from-repo {url}"),
    ]:
        login = f"RESTIC_{prefix}REST_USERNAME=ann RESTIC_{prefix}REST_PASSWORD=p@ss/word"
        assert (run(command, login).code, run(command).code) == (10, 1)


def test_a_variable_says_which_key_to_try_first():
    with cloudrestic.open("v2", password=PASSWORD) as repo:
        repo.add_key(PASSWORD)
        last = max(key.id for key in repo.list_keys())
    keys = json.loads(run("-r v2 key list --json", f"RESTIC_KEY_HINT={last}").out)
    assert [key["id"] for key in keys if key["current"]] in ([last], [last[:8]])


def test_variables_name_the_host_and_the_cache_and_inform_hooks():
    hook = "--run-after 'env > told'"
    done = run(f"-r v2 backup password --json {hook}", "RESTIC_HOST=named RESTIC_CACHE_DIR=cache")
    id = json.loads(done.out.splitlines()[-1])["snapshot_id"]
    with cloudrestic.open("v2", password=PASSWORD) as repo:
        assert repo.snapshot(id).hostname == "named"
    assert os.listdir("cache")
    told = {"COMMAND": "backup", "EXIT_CODE": 0, "SNAPSHOT_ID": id}
    told |= dict.fromkeys(("PROFILE", "DRY_RUN", "ERROR"), "")
    lines = Path("told").read_text(errors="replace").splitlines()
    assert {f"CLOUDRESTIC_RUN_{name}={value}" for name, value in told.items()} <= set(lines)


def test_variables_configure_a_handler(s3_bucket, monkeypatch):
    s3_bucket.fill("objects", samples.OBJECTS)
    variables = {
        "RESTIC_REPOSITORY": ON_S3,
        "RESTIC_HOST": "function",
        "CLOUDRESTIC_INIT": "true",
        "CLOUDRESTIC_SOURCE": f"s3://{BUCKET}/objects",
        "CLOUDRESTIC_OPTIONS": "s3.access-key-id=writer s3.secret-access-key=secret",
        "CLOUDRESTIC_SOURCE_OPTIONS": "s3.access-key-id=reader s3.secret-access-key=secret",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    id = aws.handler({"action": "backup"}, None)["snapshot_id"]
    assert "Credential=writer/" in s3_bucket.sent("PUT", "repository")[0].headers["authorization"]
    assert "Credential=reader/" in s3_bucket.sent("GET", "objects")[0].headers["authorization"]
    with cloudrestic.open(ON_S3, password=PASSWORD) as repo:
        assert repo.snapshot(id).hostname == "function"


@pytest.mark.parametrize(
    ("duration", "code", "action"), [("10m", 0, "check"), ("bad", 1, "unknown")]
)
def test_variables_configure_a_cloud_run_job(duration, code, action):
    variables = {
        "RESTIC_REPOSITORY": os.path.abspath("v2"),
        "CLOUDRESTIC_EVENT": '{"action": "check"}',
        "CLOUDRESTIC_MAX_DURATION": duration,
    }
    command = [sys.executable, "-m", "cloudrestic.serverless.gcp"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, timeout=120)
    assert (done.returncode, json.loads(done.stdout.splitlines()[-1])["action"]) == (code, action)

"""A caller's own credentials object is used in place of the environment's, and keeps refreshing."""

import uuid
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context

import boto3
import botocore.session
import google.auth.credentials
import pytest
from botocore.credentials import RefreshableCredentials

import cloudrestic
from cloudrestic import BackupOptions, CheckOptions, DiffOptions, InputError, RestoreOptions
from tests.support.buckets import data_of
from tests.support.repositories import PASSWORD
from tests.support.servers import AZURE_ACCOUNT, AZURE_KEY


@pytest.fixture
def session(s3, monkeypatch):
    """A session with the right keys, in an environment that has wrong ones."""
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    return boto3.Session("testkey", "testsecret", region_name="us-east-1")


def test_a_boto3_session_serves_repository_mirror_source_and_target(
    s3, s3_url, session, new_bucket
):
    source, target, mirror = new_bucket(), new_bucket(), s3.url(uuid.uuid4().hex)
    source.put("f", b"1")
    with cloudrestic.init(s3_url, password=PASSWORD, credentials=session) as repo:
        with pytest.raises(cloudrestic.SourceError):  # The repository's do not apply to a source.
            repo.backup(source.url, BackupOptions(source_options=source.options))
        repo.backup(
            source.url, BackupOptions(source_options=source.options, source_credentials=session)
        )
    cloudrestic.mirror(s3_url, mirror, password=PASSWORD, credentials=session)
    assert cloudrestic.exists(mirror, credentials=session)
    own = {"target_options": target.options, "target_credentials": session}
    with cloudrestic.open(mirror, password=PASSWORD, credentials=session) as repo:
        repo.restore("latest", target.url, RestoreOptions(**own))
        assert repo.diff("latest", target.url, DiffOptions(**own)).changes == ()
    assert data_of(target) == {"f": b"1"}


def test_a_mirror_gives_the_credentials_only_to_the_side_that_they_are_for(
    repo, s3_url, session, out
):
    cloudrestic.mirror(repo.url, s3_url, credentials=session)
    cloudrestic.mirror(s3_url, out, credentials=session)
    assert cloudrestic.exists(out)
    with pytest.raises(InputError, match="takes no credentials"):
        cloudrestic.mirror(repo.url, out, credentials=session)


def test_a_boto3_session_keeps_refreshing(s3_url, session):
    secrets = ["testsecret"]

    def fetch():
        soon = datetime.now(UTC) + timedelta(minutes=1)  # botocore renews that before each use.
        return {
            "access_key": "testkey",
            "secret_key": secrets[0],
            "token": None,
            "expiry_time": soon.isoformat(),
        }

    inner = botocore.session.Session()
    inner._credentials = RefreshableCredentials.create_from_metadata(fetch(), fetch, "test")
    with cloudrestic.init(
        s3_url, password=PASSWORD, credentials=boto3.Session(botocore_session=inner)
    ) as repo:
        secrets[0] = "revoked"
        with pytest.raises(cloudrestic.StorageError):
            repo.snapshots()
        secrets[0] = "testsecret"
        assert repo.snapshots() == []


def test_google_credentials_keep_refreshing(gcs):
    class Expiring(google.auth.credentials.Credentials):
        refreshes = 0

        def refresh(self, request):
            self.refreshes += 1
            self.token, self.expiry = "token", datetime(2020, 1, 1)

    own = Expiring()
    with cloudrestic.init(
        f"gs://backups/{uuid.uuid4().hex}", password=PASSWORD, credentials=own
    ) as repo:
        before = own.refreshes
        repo.snapshots()
        assert 0 < before < own.refreshes


def test_an_azure_credential_follows_its_updates(azure):
    from azure.core.credentials import AzureNamedKeyCredential

    own = AzureNamedKeyCredential(AZURE_ACCOUNT, "d3Jvbmc=")
    url = f"azure:backups:/{uuid.uuid4().hex}"
    with pytest.raises(cloudrestic.StorageError):
        cloudrestic.exists(url, credentials=own)
    own.update(AZURE_ACCOUNT, AZURE_KEY)
    assert not cloudrestic.exists(url, credentials=own)


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("gs://b", {}, "cannot be of type Session"),
        ("azure:backups:/", {"azure.account-name": "abc"}, "cannot be of type Session"),
        ("memory:x", {}, "takes no credentials object"),
        ("s3://b", {"s3.profile": "other"}, "are both given"),
    ],
)
def test_credentials_that_would_not_be_used_are_refused(url, options, cause):
    with pytest.raises(InputError, match=cause):
        cloudrestic.exists(url, options=options, credentials=boto3.Session("a", "b"))


def test_a_worker_does_not_fall_back_on_its_own_credentials(s3_url, source):
    (source / "f").write_text("1")
    own = boto3.Session("testkey", "testsecret")
    with cloudrestic.init(s3_url, password=PASSWORD, credentials=own) as repo:
        repo.backup("f")
        assert repo.check(CheckOptions(read_data=True)).ok
        with (
            ProcessPoolExecutor(1, get_context("spawn")) as pool,
            pytest.raises(InputError, match="another process"),
        ):
            repo.check(CheckOptions(read_data=True, executor=pool))

"""Fixtures for all tests. No test sees the user's settings or reaches beyond loopback."""

import os
import shutil
import signal
import time
import uuid

import hypothesis
import pytest

import cloudrestic
from cloudrestic.format import key_file
from cloudrestic.repository.storage.layout import FileType, Layout
from tests.support import seaweed
from tests.support.cli import Cli
from tests.support.clock import ManualClock
from tests.support.hooked import Hooks
from tests.support.programs import find_program
from tests.support.repositories import PASSWORD
from tests.support.restic import Restic

pytest.register_assert_rewrite("cloudrestic_backends.testing")
pytest_plugins = [
    "tests.support.buckets",
    "tests.support.isolation",
    "tests.support.memory_bucket",
    "tests.support.places",
    "tests.support.strict",
    "tests.support.skips",
    "tests.support.thin",
    "tests.support.unprivileged",
]

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=150
)
hypothesis.settings.load_profile("seeded")

RESTIC_BINARIES = os.environ.get("TEST_RESTIC", "restic").split(os.pathsep)


def pytest_configure():
    # A script starts its background jobs with SIGINT ignored, and some tests send that signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path_factory):
    for name in os.environ.keys() - {"CLOUDRESTIC_PLATFORM"}:
        if name.startswith(
            ("RESTIC_", "AWS_", "CLOUDRESTIC_", "GOOGLE_", "RCLONE_", "AZURE_")
        ) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # It would hide output that is late.
    for name, value in seaweed.ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", "http://127.0.0.1:9")
    monkeypatch.setenv("AZURE_TOKEN_CREDENTIALS", "EnvironmentCredential")  # No metadata service.
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setenv("RESTIC_PASSWORD", PASSWORD)
    # A pytest that a test starts would otherwise spend minutes deleting the files of earlier runs.
    monkeypatch.setenv("PYTEST_DEBUG_TEMPROOT", str(tmp_path_factory.getbasetemp()))


@pytest.fixture(autouse=True)
def cheap_keys(monkeypatch):
    """Make key derivation fast. Return the real calibration function."""
    real = key_file.calibrate
    monkeypatch.setattr(key_file, "calibrate", lambda: key_file.Cost(128, 1, 1))
    return real


@pytest.fixture
def time_zone():
    before = os.environ.get("TZ")

    def use(name):
        os.environ["TZ"] = name
        time.tzset()

    yield use
    os.environ.pop("TZ", None)
    if before is not None:
        os.environ["TZ"] = before
    time.tzset()


@pytest.fixture
def as_root():
    if os.geteuid() != 0:
        pytest.skip("needs root")


@pytest.fixture(params=RESTIC_BINARIES, ids=os.path.basename)
def restic(request):
    path = shutil.which(request.param)
    if path is None:
        pytest.skip(f"{request.param} is not installed")
    return Restic(path)


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    if find_program("weed") is None:
        pytest.skip("SeaweedFS is not installed")
    with seaweed.running_seaweed(tmp_path_factory.mktemp("seaweed")) as server:
        yield server


@pytest.fixture
def s3_url(s3):
    return s3.url(uuid.uuid4().hex)


@pytest.fixture
def repo(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:  # 256 folders for every test take minutes to delete.
        patch.setattr(Layout, "all_folders", lambda layout: list(map(layout.folder, FileType)))
        repository = cloudrestic.init(tmp_path / "repo", password=PASSWORD)
    with repository:
        yield repository


@pytest.fixture
def hooks(repo):
    """`hooks.repo` is the same repository, on a store whose requests a test can intercept."""
    return Hooks(repo)


@pytest.fixture
def clock(hooks):
    hooks.repo._clock = ManualClock()
    return hooks.repo._clock


@pytest.fixture
def source(tmp_path, monkeypatch):
    """An empty folder, which is the working directory too."""
    folder = tmp_path / "source"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def cli(repo, capfdbinary, monkeypatch):
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    return Cli(capfdbinary)

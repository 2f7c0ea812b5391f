"""Fixtures that unpack what a release has stored."""

import pytest

from tests.released import records, samples
from tests.released.s3_proxy import proxied_bucket
from tests.released.stage import HERE, set_stage

_HOUR_NS = 3600 * 10**9


@pytest.fixture(params=records.RELEASES)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """`stored("v2")` unpacks that repository into the working directory, and describes it.

    The test then runs on the host that wrote the repository, an hour later.
    """
    monkeypatch.chdir(tmp_path)

    def unpack(name):
        contents = records.read(release, "repositories")[name]
        samples.unpack(release, name, tmp_path)
        monkeypatch.setenv("PWD", HERE)
        set_stage(monkeypatch.setattr, contents["written_ns"] + _HOUR_NS)
        return contents

    return unpack


@pytest.fixture
def s3_bucket(moto, monkeypatch):
    with proxied_bucket(*moto) as bucket:
        for name, value in bucket.environment.items():
            monkeypatch.setenv(name, value)
        yield bucket

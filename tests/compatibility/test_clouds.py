"""restic accepts a repository that has moved through all three clouds."""

import itertools

import pytest

from cloudrestic_backends import Transport, open_store
from tests.support.servers import AZURE_KEY
from tests.support.trees import MIB, describe, write


@pytest.mark.slow
def test_a_repository_moves_from_s3_through_azure_to_gcs(
    cli, restic, secure_azure, s3_url, new_place, source, tmp_path, monkeypatch
):
    write(source, {"large": 40 * MIB, "d/small": "text"})
    monkeypatch.setenv("AZURE_ACCOUNT_KEY", AZURE_KEY)
    trust = "--cacert", secure_azure
    chain = [s3_url, f"azure:moving:/{tmp_path.name}", new_place("gcs").url, tmp_path / "last"]
    cli("-r", s3_url, "backup", "--init", "--pack-size", "64", ".")
    for origin, destination in itertools.pairwise(chain):
        cli(*trust, "-r", destination, "mirror", "--from-repo", origin)
    stores = [open_store(str(url), transport=Transport(ca_files=[secure_azure])) for url in chain]
    files = [{info.key: store.get(info.key) for info in store.list()} for store in stores]
    assert len(files[0]) == 6 and all(each == files[0] for each in files)
    # The last has the files of GCS. Azurite refuses the empty tier that restic sends by default,
    # and restic can set another only from 0.18.
    flags = (*trust, "-oazure.access-tier=Hot")
    for number, url in enumerate(chain[1::2] if restic.version >= (0, 18) else chain[-1:]):
        restic.run(url, *flags, "check", "--read-data")
        restic.run(url, *flags, "restore", "latest", "-t", tmp_path / str(number))
        assert describe(tmp_path / str(number)) == describe(source)

"""Provide a new, empty location on each kind of store."""

import uuid
from contextlib import ExitStack
from typing import NamedTuple

import boto3
import pytest
import urllib3

from tests.support import servers
from tests.support.loopback import tunnelling
from tests.support.tls import self_signed

KINDS = [
    *("local", "memory", "seaweed", "moto", "gcs", "azure"),
    *("sftp", "rest", "serve", "rclone", "fsspec"),
]


class Place(NamedTuple):
    url: str
    options: dict

    @property
    def flags(self):
        return ["-r", self.url, *(f"-o{name}={value}" for name, value in self.options.items())]


@pytest.fixture(scope="session")
def moto(tmp_path_factory):
    with servers.running_moto(tmp_path_factory.mktemp("moto")) as address:
        session = boto3.Session("testkey", "testsecret", region_name="us-east-1")
        client = session.client("s3", endpoint_url=f"http://{address}")
        client.create_bucket(Bucket="backups")
        yield address, client


@pytest.fixture(scope="session")
def gcs_server(tmp_path_factory):
    with servers.running_fake_gcs(tmp_path_factory.mktemp("gcs")) as address:
        urllib3.request("POST", f"http://{address}/storage/v1/b", json={"name": "backups"})
        yield address


@pytest.fixture
def gcs(gcs_server, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{gcs_server}")
    return gcs_server


def connection_string(address, account=servers.AZURE_ACCOUNT, scheme="http"):
    endpoint = f"{scheme}://{address}/{account}"
    return f"AccountName={account};AccountKey={servers.AZURE_KEY};BlobEndpoint={endpoint}"


def azure_container(connection, name="backups"):
    from azure.storage.blob import ContainerClient  # It is slow to load.

    return ContainerClient.from_connection_string(connection, name, retry_total=0)


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    with servers.running_azurite(tmp_path_factory.mktemp("azurite")) as address:
        azure_container(connection_string(address)).create_container()
        yield address


@pytest.fixture
def azure(azurite, monkeypatch):
    """Microsoft's client of the container `backups`, to which the environment leads too."""
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection_string(azurite))
    return azure_container(connection_string(azurite))


@pytest.fixture
def secure_azure(tmp_path_factory, monkeypatch):
    """Azurite with TLS and tokens, to which restic's variables lead. Yields its certificate."""
    folder = tmp_path_factory.mktemp("secure")
    _, certificate = self_signed(folder, f"{servers.AZURE_ACCOUNT}.blob.invalid")
    flags = "--cert", certificate, "--key", folder / "key.pem", "--oauth", "basic"
    with servers.running_azurite(folder, *flags) as address, tunnelling(address) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy)
        monkeypatch.setenv("AZURE_ACCOUNT_NAME", servers.AZURE_ACCOUNT)
        monkeypatch.setenv("AZURE_ENDPOINT_SUFFIX", "invalid")
        yield certificate


@pytest.fixture(scope="session")
def sshd(tmp_path_factory):
    with servers.running_sshd(tmp_path_factory.mktemp("sshd")) as server:
        yield server


@pytest.fixture(scope="session")
def rclone_server(tmp_path_factory):
    login = ["--user", "ann", "--pass", "p@ss/word"]
    with servers.running_rclone(tmp_path_factory.mktemp("rclone"), *login) as address:
        yield address


@pytest.fixture
def new_place(request, tmp_path):
    use = request.getfixturevalue

    def make(kind):
        name = uuid.uuid4().hex
        folder = tmp_path / name
        urls = {
            "local": lambda: str(folder),
            "memory": lambda: f"memory:{name}",
            "seaweed": lambda: use("s3").url(name),
            "moto": lambda: f"s3:http://{use('moto')[0]}/backups/{name}",
            "gcs": lambda: use("gcs") and f"gs://backups/{name}",
            "azure": lambda: use("azure") and f"azure:backups:/{name}",
            "sftp": lambda: f"{use('sshd')[0]}{folder}",
            "rest": lambda: f"rest:http://ann:p%40ss%2Fword@{use('rclone_server')}/{name}",
            "serve": lambda: (
                f"rest:{stack.enter_context(servers.running_serve(folder, '--no-auth'))}/r"
            ),
            "rclone": lambda: f"rclone::local:{folder}",
            "fsspec": lambda: f"file://{folder}",
        }
        options = {
            "sftp": lambda: use("sshd")[1],
            "rclone": lambda: {"rclone.program": f"{servers.program('rclone')} --config /dev/null"},
        }
        return Place(urls[kind](), options.get(kind, dict)())

    with ExitStack() as stack:
        yield make

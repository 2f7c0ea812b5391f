"""The thin path on real servers, under the providers' rules and with faults, also over TLS."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from cloudrestic_backends.bucket import After
from cloudrestic_backends.testing.conformance import StoreConformance
from cloudrestic_backends.testing.faulty_proxy import FAULTS, faulty_proxy
from cloudrestic_backends.testing.strict_proxy import PROFILES
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.loopback import adding_tls
from tests.support.thin import Pacing
from tests.support.tls import self_signed

SERVERS = ["seaweed", "moto", "gcs"]
OBJECTS = {"a b+c%2F&<é>": b"odd", "empty": b"", "folder/x": bytes(range(256)) * 200}
ATTRIBUTES = {"content-type": "text/x-test", "cache-control": "no-cache", "meta.name": "two  words"}


@pytest.fixture
def address_of(request):
    use = request.getfixturevalue
    servers = {
        "seaweed": lambda: use("s3").endpoint.removeprefix("http://"),
        "moto": lambda: use("moto")[0],
        "gcs": lambda: use("gcs_server"),
    }
    return lambda server: servers[server]()


@pytest.fixture(params=["http", "https"])
def reach(request, opened, tmp_path):
    """A function that opens a bucket at `host:port`, directly or through a relay that adds TLS."""

    def open(url, address, options=None, **settings):
        endpoint = f"http://{address}"
        if request.param == "https":
            endpoint = stack.enter_context(adding_tls(address, context))
        own = {"unsafe-anonymous-auth": "true"} if url.startswith("gs:") else {}
        own |= {k: v for k, v in (options or {}).items() if k != "s3.endpoint"}
        return opened(url, own | {"endpoint": endpoint}, ca_files=[certificate], **settings)

    context, certificate = self_signed(tmp_path)
    with ExitStack() as stack:
        yield open


def new_url(server):
    return f"{'gs' if server == 'gcs' else 's3'}://backups/{uuid.uuid4().hex}"


def listed(bucket, cursor=None, *, deep=True):
    items = []
    while True:
        page, cursor = bucket.list_items("", cursor, deep=deep)
        items += page
        if cursor is None:
            return items


class TestBucketsAsStores(StoreConformance):
    @pytest.fixture(params=SERVERS)
    def store(self, request, reach, address_of, paths):
        address = address_of(request.param)
        yield reach(new_url(request.param), address)
        assert paths.thin and "HEAD" not in paths.sdk

    @pytest.mark.slow
    def test_more_than_a_page_is_written_by_threads_listed_and_deleted(self, store):
        super().test_more_than_a_page_is_written_by_threads_listed_and_deleted(store)


def round_trip(bucket):
    """Write, list, describe and read some objects, and return what was seen."""
    versions = {key: bucket.write(key, data, ATTRIBUTES).version for key, data in OBJECTS.items()}
    items = {item.key: item for item in listed(bucket)}
    assert {key: item.version for key, item in items.items()} == versions
    assert {key: bucket.read(item, 0, item.size)[0] for key, item in items.items()} == OBJECTS
    return seen(bucket)


def seen(bucket):
    items = sorted(listed(bucket), key=lambda item: item.key)
    described = [bucket.describe(item.key) for item in items]
    assert all(item.attributes["meta.name"] == "two  words" for item in described)
    ranges = [bucket.read(item, item.size // 2, item.size // 3) for item in items]
    return items, listed(bucket, deep=False), described, ranges


@pytest.mark.parametrize("server", SERVERS)
def test_ordinary_objects_need_no_sdk_and_look_the_same(reach, address_of, paths, server):
    url, address = new_url(server), address_of(server)
    paths.clear()
    thin = round_trip(reach(url, address))
    assert (paths.sdk, paths.handed_over) == ([], [])
    assert thin == seen(reach(url, address, is_thin=False))


@pytest.mark.parametrize("server", SERVERS)
def test_objects_that_are_read_together_are_the_same(reach, address_of, server):
    bucket = reach(new_url(server), address_of(server))
    items = round_trip(bucket)[0]
    found = bucket.read_together(items, pacing := Pacing())
    assert found == {n: bucket.read(items[n], 0, items[n].size) for n in found}
    assert sorted([*found, *pacing.handed_back]) == list(range(len(items)))
    if server != "moto":  # It keeps no connection alive.
        assert not any(items[n].size for n in pacing.handed_back)


@pytest.mark.parametrize("server", ["seaweed", "gcs"])
def test_a_faulty_network_spoils_no_object_that_is_read_together(reach, address_of, server):
    objects = {f"{n:02}": bytes([n]) * 40_000 for n in range(40)}
    with faulty_proxy(address_of(server), share=0, seed=1) as proxy:
        bucket = reach(new_url(server), proxy.address, stuck_timeout=1)
        for key, data in objects.items():
            bucket.write(key, data, {})
        items, taken, proxy.share = listed(bucket), 0, 0.3
        for _ in range(6):
            found = bucket.read_together(items, pacing := Pacing())
            assert all(data == objects[items[n].key] for n, (data, _) in found.items())
            assert sorted([*found, *pacing.handed_back]) == list(range(len(items)))
            taken += len(found)
    assert taken > 20 and all(proxy.counts[fault] for fault in FAULTS)


@pytest.mark.parametrize("profile", PROFILES)
def test_the_rules_of_each_provider_are_kept(reach, strict, paths, profile):
    service = strict(profile)
    paths.clear()
    bucket = reach(service.url, service.proxy.address, service.options)
    bucket.read_together(round_trip(bucket)[0], Pacing())
    assert service.proxy.breaches == []
    assert not (paths.thin if profile == "directory-bucket" else paths.sdk + paths.handed_over)


@pytest.mark.parametrize("server", ["seaweed", "gcs"])
def test_every_object_outlasts_a_faulty_network(reach, address_of, paths, server):
    address, objects = address_of(server), {f"{n:02}": bytes([n]) * 9000 for n in range(16)}
    retry = Retry(sleep=lambda _: None)

    def copy(key):
        retry.call(partial(bucket.write, key, objects[key], {}))
        item = retry.call(partial(bucket.describe, key))
        assert key in [each.key for each in retry.call(partial(listed, bucket))]
        return retry.call(partial(bucket.read, item, 0, item.size))[0]

    with faulty_proxy(address, share=0, seed=1) as proxy, ThreadPoolExecutor(8) as pool:
        bucket = reach(new_url(server), proxy.address, stuck_timeout=1)
        paths.clear()
        retry.call(partial(listed, bucket))
        proxy.share = 0.3
        assert list(pool.map(copy, objects)) == list(objects.values())
    assert all(proxy.counts[fault] for fault in FAULTS)
    assert (paths.sdk, sum(bucket.traffic.requests.values())) == ([], len(paths.thin))


KEYS = ["a", "b b+", "c/1", "c/2", "d/e/1", "f", "é"]


@pytest.mark.parametrize("server", [*SERVERS, "seaweed v1", "moto v1"])
def test_a_listing_starts_behind_a_key(opened, address_of, either_path, server):
    server, _, version = server.partition(" ")
    options = {"endpoint": f"http://{address_of(server)}"}
    options |= {"list-objects-v1": "true"} if version else {}
    options |= {"unsafe-anonymous-auth": "true"} if server == "gcs" else {}
    bucket = opened(new_url(server), options, is_thin=either_path == "thin")
    for key in KEYS:
        bucket.write(key, b"x", {})
    for start in ["0", "a", "b b", "b b+", "c", "c/1", "c0", "d/e", "e", "z", "éé"]:
        behind = [key for key in KEYS if key > start]
        if server == "seaweed":  # It takes a folder's name for all that is in the folder.
            behind = [key for key in behind if not key.startswith(f"{start}/")]
        deep = [item.key for item in listed(bucket, After(start)) if item.key != start]
        assert deep == behind, start
        flat = {item.key for item in listed(bucket, After(start), deep=False)} - {start}
        if (server, version) == ("moto", "v1"):  # It ignores the marker for folders.
            flat = {key for key in flat if key > start or not key.endswith("/")}
        expected = {"".join(key.partition("/")[:2]) for key in behind}
        # Servers differ in whether they show the folder that the key lies in.
        own_folder = {start.partition("/")[0] + "/"} if "/" in start else set()
        assert flat - own_folder == expected - own_folder, start


@pytest.mark.parametrize("deep", [True, False])
@pytest.mark.parametrize("server", SERVERS)
def test_later_pages_stay_behind_the_key(
    opened, address_of, either_path, monkeypatch, server, deep
):
    options = {"endpoint": f"http://{address_of(server)}"}
    options |= {"unsafe-anonymous-auth": "true"} if server == "gcs" else {}
    bucket = opened(new_url(server), options, is_thin=either_path == "thin")
    for key in "abcdefgh":
        bucket.write(key, b"x", {})
    monkeypatch.setattr("cloudrestic_backends.gcs.service._PAGE_SIZE", 2)
    if server != "gcs":
        monkeypatch.setattr(bucket, "_page", partial(bucket._page, MaxKeys=2))
    assert bucket.list_items("", After("bb"), deep=deep).next
    assert [item.key for item in listed(bucket, After("bb"), deep=deep)] == list("cdefgh")

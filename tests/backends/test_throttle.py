"""Limits on the rates of upload and download."""

import pytest

from cloudrestic_backends import Transport, open_store
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry


def test_each_direction_keeps_its_own_rate_and_small_objects_do_not_wait():
    waited = []
    retry = Retry(sleep=waited.append, now=lambda: 1000 + sum(waited))
    limits = Transport(upload_limit=10_000, download_limit=50_000)
    store = ReliableStore(open_store("memory:throttled"), retry, limits)
    for _ in range(10):
        store.put("k", bytes(100_000))
    assert sum(waited) == pytest.approx(100, abs=1)
    store.put("lock", bytes(200))
    assert len(waited) == 10
    for _ in range(10):
        store.get("k")
    assert sum(waited) == pytest.approx(120, abs=2)

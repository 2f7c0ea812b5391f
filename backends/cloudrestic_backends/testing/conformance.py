"""Tests that a store fulfils the contract of `Store`. This module needs pytest.

Derive a test class from `StoreConformance`, and give it a `store` fixture:

    class TestMyStore(StoreConformance):
        @pytest.fixture
        def store(self):
            return open_store("mine:a-new-empty-place")
"""

import pytest

from cloudrestic_backends.base import Store
from cloudrestic_backends.testing._checks import SIZES, StoreChecks, prepare, save, sizes

__all__ = ["StoreConformance", "save", "sizes"]


class StoreConformance(StoreChecks):
    """The tests that every store must pass.

    A subclass provides the pytest fixture `store`, which returns a new, empty store.
    """

    @pytest.fixture(autouse=True)
    def _created(self, store: Store) -> None:
        prepare(store)

    @pytest.mark.parametrize("size", SIZES)
    def test_an_object_comes_back_as_it_was_put(self, store: Store, size: int) -> None:
        """Check that an object can be read whole and in ranges, described and listed."""
        super().test_an_object_comes_back_as_it_was_put(store, size)

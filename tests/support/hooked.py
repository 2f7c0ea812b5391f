"""A local store that calls a test's functions around each request."""

import cloudrestic
import cloudrestic_backends
from cloudrestic_backends.local.store import LocalStore
from tests.support.repositories import PASSWORD


class Hooks:
    def __init__(self, repo):
        self.requests = []
        self.before = lambda verb, key: None
        self.after = lambda verb, key, result: result
        hooks = self

        def hooked(verb):
            def method(store, key, *arguments, **options):
                name = key[0] if verb == "delete" else key
                hooks.requests.append((verb, name))
                hooks.before(verb, name)
                result = getattr(LocalStore, verb)(store, key, *arguments, **options)
                return hooks.after(verb, name, result)

            return method

        methods = {verb: hooked(verb) for verb in ("put", "get", "stat", "list", "delete")}
        cloudrestic_backends.register("hooked", type("HookedStore", (LocalStore,), methods))
        self.url = f"hooked:{repo.url}"
        self.repo = self.open()
        self.requests.clear()

    def open(self, **settings):
        small_packs = cloudrestic.Settings(pack_size=4 << 20, **settings)
        return cloudrestic.open(self.url, password=PASSWORD, settings=small_packs)

    def keys(self, verb, prefix):
        return [key for v, key in self.requests if v == verb and key.startswith(prefix)]

    def once(self, verb, prefix, action):
        """Call `action` before the first request that matches."""
        pending = [action]

        def before(v, key):
            if v == verb and key.startswith(prefix) and pending:
                pending.pop()()

        self.before = before

    def refuse(self, verb, prefix, error=None):
        def before(v, key):
            if v == verb and key.startswith(prefix):
                raise error or cloudrestic_backends.DeniedError("no")

        self.before = before

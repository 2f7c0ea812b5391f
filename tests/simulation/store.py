"""An eventually consistent store: each answer about a key may be a few seconds out of date."""

from cloudrestic.runtime.clock import SECOND
from cloudrestic_backends import NotFoundError, ObjectInfo, Store
from tests.simulation.kernel import EPOCH


class Bucket:
    def __init__(self, kernel, chance, objects=None):
        self.lag = 0.0
        self.skew = 0.0
        self.staleness = {}
        self._kernel = kernel
        self._chance = chance
        self._history = {key: [(0.0, data)] for key, data in (objects or {}).items()}

    def objects(self):
        return {key: past[-1][1] for key, past in self._history.items() if past[-1][1] is not None}

    def write(self, key, data):
        """Record a key's new content. None deletes the key."""
        self._history.setdefault(key, []).append((self._kernel.now, data))

    def read(self, key):
        """Return a key's `Info` and data, or None. An answer may be older than the last one."""
        past, now = self._history.get(key, ()), self._kernel.now
        if past and past[-1][0] > now - self.lag:
            kind = f"{'delete' if past[-1][1] is None else 'put'} {key.partition('/')[0]}"
            if self._chance.random() < self.staleness.get(kind, 0.5):
                now -= self.lag * self._chance.choice((1, 1, 1, self._chance.random())) * 0.9999
        written, data = next(((t, d) for t, d in reversed(past) if t <= now), (0, None))
        modified = round((EPOCH + written + self.skew) * SECOND)
        return None if data is None else (ObjectInfo(key, len(data), modified, ""), data)

    def list(self, prefix):
        found = [
            hit[0] for key in self._history if key.startswith(prefix) and (hit := self.read(key))
        ]
        found += self._chance.choices(found, k=self._chance.randrange(3)) if found else ()
        self._chance.shuffle(found)
        return found


class SimulatedStore(Store):
    """One client's connection. `send(verb, key, effect)` decides what becomes of each request."""

    url = "simulated:"
    connections = 3

    def __init__(self, bucket, send):
        self._bucket = bucket
        self._send = send

    def put(self, key, data, *, sha256=None, if_absent=False):
        self._send("put", key, lambda: self._bucket.write(key, bytes(data)))

    def get(self, key, offset=0, length=None):
        return self._read("get", key)[1][offset : None if length is None else offset + length]

    def stat(self, key):
        return self._read("stat", key)[0]

    def list(self, prefix=""):
        return iter(self._send("list", prefix, lambda: self._bucket.list(prefix)))

    def delete(self, keys):
        for key in keys:
            self._send("delete", key, lambda key=key: self._bucket.write(key, None))

    def _read(self, verb, key):
        if found := self._send(verb, key, lambda: self._bucket.read(key)):
            return found
        raise NotFoundError(f"cannot read {key}: it does not exist")

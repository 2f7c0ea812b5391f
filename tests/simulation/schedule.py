"""From a seed to a schedule: who does what, when, and what goes wrong.

Clients that start at random times would hardly ever meet. So each starts, and each frozen one
wakes, a random while after some step of another. Two schedules in three also open with a plot:
a backup and a prune in one of the constellations where locks matter most.
"""

from dataclasses import dataclass, replace

OLD_FILES = [f"{folder}{number}" for folder in "abc" for number in range(4)]
HISTORIES = 9
"""The first is an empty repository."""
LONG = 31 * 60.0
"""Enough for a lock to be taken for dead."""

_STEPS = {
    "backup": ["put locks", "list locks", "put data", "put index", "list index", "put snapshots"],
    "prune": [
        "put locks",
        "list locks",
        "list snapshots",
        "put index",
        "delete index",
        "delete data",
    ],
    "forget": ["put locks", "list locks", "delete snapshots"],
    "check": ["put locks", "list index"],
}
_REPEATS = {"list locks": 6, "put locks": 2, "list index": 2, "list snapshots": 2}


@dataclass(frozen=True)
class Step:
    """A client's nth request of a kind, such as `put index`. An empty kind stands for any."""

    kind: str
    nth: int


@dataclass(frozen=True)
class Cue:
    """Some seconds after a client's step, or after it has frozen or ended without taking it."""

    client: int
    step: Step
    delay: float
    delay_if_stuck: float


@dataclass(frozen=True)
class Fault:
    what: str
    """`crash`, `interrupt`, or a `stall` or `freeze`: for `seconds`, and then until `cue`."""
    step: Step
    before_effect: bool
    seconds: float = 0.0
    cue: Cue | None = None


@dataclass(frozen=True)
class Role:
    verb: str
    start: Cue | None
    faults: tuple[Fault, ...]
    machine: str
    skew: float
    retry_lock: float
    deadline: float | None
    files: tuple[str, ...]
    seconds_per_folder: float
    choice: int
    """Picks the options of a forget or a prune."""


@dataclass(frozen=True)
class Schedule:
    plot: str
    history: int
    lag: float
    staleness: dict[str, float]
    """For kinds of request, such as `delete locks`: the chance that a look misses a recent one."""
    latency: float
    loss_rate: float
    store_skew: float
    roles: tuple[Role, ...]


def make_schedule(chance):
    lag = chance.choice([0, 2, 2, 20, 20, 20, 240])
    plot, verbs = chance.choice(_PLOTS * 2 + [(None, [])] * len(_PLOTS))
    others = chance.choice([0, 0, 1, 2] if plot else [1, 2, 3, 4])
    extras = chance.choices(list(_STEPS), [5, 3, 2, 1], k=others)
    verbs = verbs + extras if plot else chance.sample(["backup", "prune", *extras], others + 2)
    maker = _Maker(chance, max(lag, 0.2), verbs)
    roles = list(map(maker.role, range(len(verbs))))
    for number, fields in enumerate(plot(maker) if plot else ()):
        plain = {"faults": (), "skew": 0, "deadline": None, "seconds_per_folder": 0}
        roles[number] = replace(roles[number], **plain | fields)
    odds = chance.choice([[1], [0, 0.5, 1, 1], [0, 0.5, 1, 1]])
    return Schedule(
        plot=plot.__name__ if plot else "",
        history=0 if plot is _Maker.two_sleepers else chance.randrange(HISTORIES),
        lag=lag,
        staleness={
            f"{verb} {folder}": chance.choice(odds)
            for verb in ("put", "delete")
            for folder in ("locks", "snapshots", "index", "data")
        },
        latency=chance.choice([0.002, 0.02, lag / 100]),
        loss_rate=chance.choice([0, 0, 0.03]),
        store_skew=chance.choice([0, 0, -3600, 3600]),
        roles=tuple(roles),
    )


class _Maker:
    def __init__(self, chance, unit, verbs):
        self._chance = chance
        self._unit = unit
        self._verbs = verbs
        # A schedule has few kinds of trouble, so that one kind does not always hide another.
        self._troubles = chance.choice(
            [
                [],
                ["stall"],
                ["freeze"],
                ["crash", "interrupt"],
                ["stall", "freeze", "crash", "interrupt"],
            ]
        )
        self._skews = chance.choice([[0], [0], [0, 3, -3, 2400, -2400]])

    def role(self, number):
        chance = self._chance
        count = chance.choice([0, 1, 1, 2]) if self._troubles else 0
        earlier = chance.choice([number - 1, number - 1, chance.randrange(max(number, 1))])
        return Role(
            verb=self._verbs[number],
            start=self._cue(earlier) if number else None,
            faults=tuple(self._fault(number) for _ in range(count)),
            machine=chance.choice("xyz"),
            skew=chance.choice(self._skews),
            retry_lock=chance.choice([0, 0, 0, 20 * self._unit]),
            deadline=chance.choice([None] * 7 + [600]),
            files=(*chance.sample(OLD_FILES, chance.randint(1, 6)), f"d{number}"),
            seconds_per_folder=chance.choice([0, 0, 0, self._moment(0.7), self._moment(1), 200]),
            choice=chance.randrange(1000),
        )

    def _moment(self, windows):
        return self._chance.uniform(0, windows * self._unit)

    def _step(self, number):
        chance = self._chance
        if chance.random() < 0.25:
            return Step("", chance.randint(1, 35))
        kind = chance.choice(_STEPS[self._verbs[number]])
        return Step(kind, chance.randint(1, _REPEATS.get(kind, 1)))

    def _cue(self, number):
        chance = self._chance
        step = chance.choice(
            [self._step(number), Step("put locks", chance.randint(1, 2)), Step("end", 1)]
        )
        delay = self._moment(chance.choice([0.1, 1, 1, 4]))
        return Cue(number, step, delay, delay + chance.choice([0, LONG, LONG, LONG]))

    def _fault(self, number):
        chance = self._chance
        what, step = chance.choice(self._troubles), self._step(number)
        before_effect = chance.random() < 0.7
        if what != "freeze":
            return Fault(what, step, before_effect, self._moment(chance.choice([2, 4, 8])))
        later = range(number + 1, len(self._verbs))
        if later and chance.random() < 0.8:
            return Fault(what, step, before_effect, LONG, self._cue(chance.choice(later)))
        return Fault(what, step, before_effect, chance.uniform(15 * 60, 60 * 60))

    def _after(self, client, kind, nth, windows, least=0):
        delay = least * self._unit + self._moment(windows)
        return Cue(client, Step(kind, nth), delay, LONG + delay)

    def crossing(self):
        """Start a backup within one consistency window of a prune's exclusive lock."""
        start = self._after(0, "list snapshots", 1, 2)
        pace = self._chance.choice([0, self._moment(0.7)])
        return {}, {"start": start, "retry_lock": 0, "seconds_per_folder": pace}

    def late_look(self):
        """Delay a backup's second listing of locks until the prune has released its lock."""
        stall = Fault(
            "stall", Step("list locks", 3), True, 0, self._after(0, "delete locks", 1, 0.7)
        )
        return {}, {
            "start": self._after(0, "put locks", 2, 0.5),
            "retry_lock": 0,
            "faults": (stall,),
        }

    def fast_clock(self):
        """A backup whose clock is far ahead meets a prune that is about to delete."""
        return {}, {"start": self._after(0, "put locks", 2, 1, least=1), "skew": 2400}

    def sleeping_prune(self):
        """A prune freezes under its exclusive lock, and wakes during or after a backup."""
        step, wake = self._chance.choice(
            [
                (Step("list data", 2), self._after(1, "delete locks", 1, 0.7)),
                (Step("delete index", 1), self._after(1, "end", 1, 1)),
                (self._step(0), self._cue(1)),
            ]
        )
        return {"faults": (Fault("freeze", step, True, LONG, wake),)}, {
            "start": self._after(0, "end", 1, 1)
        }

    def sleeping_backup(self):
        """A backup freezes, a prune clears its lock, it wakes, and another follows it."""
        step = self._chance.choice([Step("put index", 1), Step("put snapshots", 1), self._step(0)])
        wake = self._chance.choice([self._after(1, "end", 1, 1), self._cue(1)])
        files = tuple(self._chance.sample(OLD_FILES, 4))
        return (
            {"faults": (Fault("freeze", step, True, LONG, wake),), "files": (*files, "d")},
            {"start": self._after(0, "end", 1, 1)},
            {"start": self._after(1, "end", 1, 2, least=1), "files": (*files[1:], "d")},
        )

    def waking_backup(self):
        """A frozen backup wakes just after a prune has cleared its lock, with work left to do."""
        freeze = Fault(
            "freeze", Step("list locks", 3), False, LONG, self._after(1, "delete locks", 1, 0.7)
        )
        pace = self._unit * self._chance.uniform(0.5, 1.5)
        return (
            {"faults": (freeze,), "retry_lock": 0, "seconds_per_folder": pace},
            {"start": self._after(0, "end", 1, 1), "retry_lock": self._unit},
        )

    def two_sleepers(self):
        """A backup's index is stored while the prune that dropped its packs is frozen."""
        late_index = Fault(
            "freeze", Step("put index", 1), True, LONG, self._after(1, "list data", 2, 1)
        )
        late_verdict = Fault(
            "freeze", Step("put index", 1), True, LONG, self._after(2, "end", 1, 1)
        )
        files = (*self._chance.sample(OLD_FILES, 2), "d")
        return (
            {"faults": (late_index,), "files": files},
            {"faults": (late_verdict,), "start": self._after(0, "end", 1, 1)},
            {"start": self._after(1, "end", 1, 1), "files": files},
        )

    def dying_prune(self):
        """A prune is killed or stopped as it deletes, and a backup and another prune follow."""
        kind = self._chance.choice(["put index", "delete index", "delete locks", "delete data"])
        what = self._chance.choice(["crash", "interrupt"])
        fault = Fault(what, Step(kind, self._chance.randint(1, 2)), self._chance.random() < 0.5)
        return {"faults": (fault,)}, {"start": self._cue(0)}, {"start": self._cue(1)}


_PLOTS = [
    (_Maker.two_sleepers, ["backup", "prune", "backup"]),
    (_Maker.dying_prune, ["prune", "backup", "prune"]),
    (_Maker.waking_backup, ["backup", "prune"]),
    (_Maker.crossing, ["prune", "backup"]),
    (_Maker.late_look, ["prune", "backup"]),
    (_Maker.fast_clock, ["prune", "backup"]),
    (_Maker.sleeping_prune, ["prune", "backup"]),
    (_Maker.sleeping_backup, ["backup", "prune", "backup"]),
]

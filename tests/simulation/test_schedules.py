"""Run a fixed set of simulated schedules, with and without each safeguard."""

import itertools
import os
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.simulation.__main__ import KINDS
from tests.simulation.controls import CONTROLS
from tests.simulation.schedule import make_schedule
from tests.simulation.stories import controls, story
from tests.simulation.world import simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_no_schedule_loses_data_or_raises_a_false_alarm(first):
    tally = Counter()
    for seed in range(first, first + 100):
        verdict = simulate(seed)
        assert not verdict.losses + verdict.faults, f'make simulate ARGS="--replay {seed}"'
        tally += verdict.tally
    assert min(tally["backup done"], tally["prune done"], tally["freeze"]) > 40
    assert min(tally["crash"], tally["interrupt"], tally["stall"]) > 3


@pytest.mark.parametrize("name", CONTROLS)
def test_data_is_lost_without(name):
    patches, plot = CONTROLS[name]
    seeds = (s for s in itertools.count() if make_schedule(random.Random(s)).plot == plot)
    losing = next(s for s in itertools.islice(seeds, 600) if simulate(s, patches()).losses)
    assert not simulate(losing).losses


@pytest.mark.parametrize("first", range(0, 120, 60))
def test_no_story_breaks_an_invariant(first):
    tally = Counter()
    for seed in range(first, first + 60):
        verdict = story.simulate(seed)
        replay = f'make simulate ARGS="--kind stories --replay {seed}"'
        assert not verdict.losses + verdict.faults, replay
        tally += verdict.tally
    assert min(tally[f"{task} done after several runs"] for task in ("backup", "restore")) > 3
    assert min(tally["spread backup done"], tally["spread restore done"]) > 3
    assert tally["past done"] + tally["past done after several runs"] > 3
    assert min(tally["update done"], tally["objects deleted by restores"]) > 20


@pytest.mark.parametrize("name", controls.CONTROLS)
def test_an_invariant_is_broken_without(name):
    patches, invariant, focus, first = controls.CONTROLS[name]

    def breaks(seed):
        losses = story.simulate(seed, patches(), focus).losses
        return any(loss.startswith(f"invariant {invariant}") for loss in losses)

    assert not story.simulate(next(filter(breaks, range(first, first + 400))), (), focus).losses


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [4, 7])
def test_a_seed_replays_the_same_in_another_process(kind, seed):
    simulate = KINDS[kind][0]
    command = [sys.executable, "-m", "tests.simulation", "--kind", kind, "--replay", str(seed)]
    environment = os.environ | {"PYTHONHASHSEED": "12345", "TZ": "Asia/Tokyo"}
    root = Path(__file__).parents[2]
    output = subprocess.check_output(command, cwd=root, env=environment, text=True)
    assert output.splitlines()[-1] == f"digest {simulate(seed).digest}"
    assert simulate(seed).digest != simulate(8).digest

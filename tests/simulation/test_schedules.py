import itertools
import os
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.simulation.controls import CONTROLS
from tests.simulation.schedule import make_schedule
from tests.simulation.world import simulate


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


def test_a_seed_replays_the_same_in_another_process():
    command = [sys.executable, "-m", "tests.simulation", "--replay", "7"]
    environment = os.environ | {"PYTHONHASHSEED": "12345", "TZ": "Asia/Tokyo"}
    root = Path(__file__).parents[2]
    output = subprocess.check_output(command, cwd=root, env=environment, text=True)
    assert output.splitlines()[-1] == f"digest {simulate(7).digest}"
    assert simulate(7).digest != simulate(8).digest

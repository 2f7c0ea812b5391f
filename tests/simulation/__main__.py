"""Run any number of schedules, or replay one."""

import argparse
import functools
import multiprocessing
import sys
from collections import Counter

from tests.simulation import controls as lock_controls
from tests.simulation import world
from tests.simulation.stories import controls as story_controls
from tests.simulation.stories import story

KINDS = {
    "locks": (world.simulate, lock_controls.CONTROLS),
    "stories": (story.simulate, story_controls.CONTROLS),
}


def main():
    parser = argparse.ArgumentParser(prog="make simulate ARGS=", description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000, metavar="N")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print every request of one")
    parser.add_argument("--kind", choices=KINDS, default="locks")
    parser.add_argument("--without", metavar="RULE", help="switch a safeguard off, or `each`")
    arguments = parser.parse_args()
    known = list(KINDS[arguments.kind][1])
    if arguments.without not in (None, "each", *known):
        parser.error(f"--without takes each, {', '.join(known)}")
    controls = known if arguments.without == "each" else [arguments.without]
    if arguments.replay is not None:
        verdict = run(arguments.kind, controls[0], arguments.replay, keep_log=True)
        say(*verdict.log, *verdict.losses, *verdict.faults, f"digest {verdict.digest}")
        return bool(verdict.losses or verdict.faults)
    seeds = range(arguments.first, arguments.first + arguments.schedules)
    with multiprocessing.Pool() as pool:
        outcomes = [survey(pool, arguments.kind, control, seeds) for control in controls]
    return not all(outcomes)


def survey(pool, kind, control, seeds):
    """Run the seeds. Return whether a control lost data or, without one, nothing went wrong."""
    tally, losing, flawed = Counter(), [], []
    for verdict in pool.imap(functools.partial(run, kind, control), seeds, chunksize=20):
        tally += verdict.tally
        losing += [verdict.seed] * bool(verdict.losses)
        flawed += [verdict.seed] * bool(verdict.faults)
        for flaw in () if control else verdict.losses + verdict.faults:
            say(f"seed {verdict.seed}: {flaw}")
    summary = f"{len(losing)} of {len(seeds)} schedules lose data"
    if control:
        say(f"without {control}: {summary}; seeds {losing[:5]}")
        return bool(losing)
    say(*(f"{count:9} {what}" for what, count in sorted(tally.items())))
    say(f"{summary}, and {len(flawed)} have other flaws")
    return not losing and not flawed


def run(kind, control, seed, keep_log=False):
    simulate, controls = KINDS[kind]
    try:
        verdict = simulate(seed, controls[control].patches() if control else ())
    except Exception as error:
        error.add_note(f"in the schedule of seed {seed}")
        raise
    if not keep_log:
        verdict.log.clear()
    return verdict


def say(*lines):
    sys.stdout.write("".join(f"{line}\n" for line in lines))
    sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main())

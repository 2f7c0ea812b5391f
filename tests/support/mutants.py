"""Seeded mutations of a parser's input. `FUZZ_ROUNDS` sets their number."""

import os
import random
import re

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 3000))
NASTY = [
    *rb'null true [] {} "" -1 0 1e999 4294967296 18446744073709551616'.split(),
    *rb'\ud800 \u0000 \x \\ " [ ] { } , : / // .. * ** ? ! ^ - @ % # [^ [a-'.split(),
    *b"\xff \xc3 \xe2\x80\xae \xc2\xb2 \xd9\xa1".split(),
    *(b"\0", b"\n", b" ", b"9" * 5000, b"[" * 3000, b"*a" * 30, b"**/" * 30),
]


def mutants(seeds):
    chance = random.Random(repr(seeds))
    for _ in range(ROUNDS):
        data = chance.choice(seeds)
        for _ in range(chance.choice([1, 1, 2, 5])):
            tokens = [m.span() for m in re.finditer(rb'"[^"]*"|\w+', data)]
            start = chance.randrange(len(data) + 1)
            start, end = chance.choice(
                [(start, start), (start, start + 1), *chance.choices(tokens or [(0, 0)], k=2)]
            )
            pieces = [chance.choice(NASTY), chance.randbytes(1), b"", data[start // 2 : end]]
            data = data[:start] + chance.choice([*pieces, pieces[0]]) + data[end:]
        yield data

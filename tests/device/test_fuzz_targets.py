"""The fuzzer's targets, on their seeds and on seeded damage to them. benchmarks/fuzz.py goes much further."""

import random

import pytest

from support.fuzz_targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_keeps_its_promises_on_damaged_input(name):
    (feed, seeds), rng = TARGETS[name], random.Random(1)
    for seed in seeds():
        feed(seed)
        for _ in range(60):
            at = rng.randrange(len(seed))
            feed(seed[:at] + rng.randbytes(rng.randint(0, 2)) + seed[at + rng.randint(0, 2) :])

"""The text of a policy: its rules, and its bounds."""

import argparse

import csacodes
from csacodes.cli import flags
from csacodes.numbers import Scaling
from csacodes.source import Policy, parse_rules
from tests.fuzz.harness import fuzz
from tests.fuzz.mutators import mutate_text

RULES = [
    "matmul;det",
    "einsum:ij,ik->jk where all from clinic|lab/patients and all shape 1,100+,*",
    "evaluate:x0.T @ (x0 @ x1 - x2) where x0 from self and x2 from self/y* and x1 shape 1,*",
    "det where field 256; evaluate:sum(x0**2, axis=0) * 0.5",
]
WORDS = (" where ", " and ", " from ", " shape ", "field ", "all", "x1", "x9", "self", *"|/;:+*,")


def test_rules():
    def check(text):
        rules = parse_rules(text)
        Policy(rules=rules).weaknesses()
        for rule in rules:  # What a rule is taken to allow must mean the same when read again.
            assert parse_rules(rule.operation)[0].operation == rule.operation

    fuzz(1500, lambda chance: mutate_text(chance, chance.choice(RULES), WORDS), check)


def test_bounds():
    def check(text):
        try:
            bound = flags.bound(text)
        except argparse.ArgumentTypeError as error:  # The command's parser does the same.
            raise csacodes.InvalidInput(str(error)) from None
        Scaling(bound=bound)

    samples = ["400", "1e18,0.5,3", "age=120,dose=5.5"]
    fuzz(1000, lambda chance: mutate_text(chance, chance.choice(samples), ("=", ",", "e")), check)

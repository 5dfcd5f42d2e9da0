"""Real codewords and the real decoder, with each outcome remembered so that a round is quick."""

import functools

import flint
import numpy as np

from csacodes.codes import CSA, LCC, Challenge, get_scheme
from csacodes.errors import DecodingFailed
from csacodes.field import default_primes, get_field
from csacodes.user.round.algebra import Algebra

[PRIME] = default_primes(1)
FIELD, ENTRIES = get_field(PRIME), 6


def _remembered(method):
    """Arrays are told apart by identity, as each is made only once."""

    def key_of(value):
        if isinstance(value, dict):
            return frozenset((worker, id(array)) for worker, array in value.items())
        return frozenset(value) if isinstance(value, list | tuple) else value

    def remembering(self, *arguments):
        key = (method, *map(key_of, arguments))
        if key not in self.known:
            try:
                self.known[key] = method(self, *arguments)
            except DecodingFailed as error:
                self.known[key] = str(error)
        if isinstance(self.known[key], str):
            raise DecodingFailed(self.known[key])
        return self.known[key]

    return remembering


class Answers(Algebra):
    """For one code and count of workers: what each may send, and the arithmetic on that.

    Attributes:
        true: The answer of each honest worker.
        false: Its answer if it lies by itself.
        plotted: Its answer if it lies together with others. These fit another codeword, which the
            answers of the first `dimension` - 1 workers fit too.
    """

    def __init__(self, workers, dimension, systematic):
        code = CSA(1, dimension, systematic=True) if systematic else LCC(dimension)
        first = 0 if systematic else dimension
        scheme = get_scheme(FIELD, code, 1, 0, tuple(range(first, first + workers)))
        assert scheme.dimension == dimension
        super().__init__([scheme], ENTRIES)
        self.known, self._rng = {}, np.random.default_rng(workers * dimension)
        self._challenge = Challenge(bytes(32), [FIELD], ENTRIES)
        checks = scheme.parity(tuple(range(workers))).astype(np.int64).tolist()
        word = self._codeword(checks, workers)
        shift = self._codeword(
            [*checks, *np.eye(workers, dtype=int)[: dimension - 1].tolist()], workers
        )
        noise = self._rng.integers(1, PRIME, word.shape)
        self.true, self.false, self.plotted = (
            [FIELD.from_ints(row[None]) for row in rows] for rows in (word, noise, word + shift)
        )
        for worker in range(dimension - 1):
            self.plotted[worker] = self.true[worker]
        self.result = super().decoded(dict(enumerate(self.true))).rows[0].tolist()

    def _codeword(self, checks, workers):
        basis, count = flint.nmod_mat(checks or [[0] * workers], PRIME).nullspace()
        basis = np.array([[int(x) for x in row[:count]] for row in basis.tolist()])
        return basis @ self._rng.integers(1, PRIME, (count, ENTRIES)) % PRIME

    def challenge(self):
        return self._challenge

    def digest(self, answer):
        if id(answer) not in self.known:
            self.known[id(answer)] = self._challenge.digest(answer)
        return self.known[id(answer)]

    def digests(self, challenge, answers):
        return {worker: self.digest(answer) for worker, answer in answers.items()}

    def decoded(self, answers, byzantine=0, dropped=0):
        return self._decoded(answers, byzantine, dropped)

    _decoded = _remembered(Algebra.decoded)
    dissenters = _remembered(Algebra.dissenters)


answers_for = functools.cache(Answers)

"""From recorded calls to symbols, and from all workers' symbols to the noise in them.

This reads the wire by the protocol's description and interpolates with FLINT, so it shares no
arithmetic with the package.

A group's shares are the values of D(α) + Δ(α)·Z(α), where Δ vanishes at the group's poles, D is
the data and has a lower degree than Δ, and Z has X coefficients. No point is a pole, so any X
shares are D plus an invertible matrix times Z: they are uniform exactly if Z is.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import flint
import numpy as np

from csacodes.v1 import worker_pb2

WORKERS = 6

_rng = np.random.default_rng(12)
#: The source's data sets. Tests use one for every operand and job, so that noise repeats if it
#: follows from the data. Integers of this size take two primes or more.
TABLES = {
    "integers": _rng.integers(-(10**4), 10**4, (4, 32, 32)),
    "floats": _rng.normal(size=(4, 32, 32)).astype(np.float32),
    "zeros": np.zeros((4, 128, 128), np.int64),
}


@dataclass
class Spread:
    """Symbols of one prime, with a row for each worker."""

    prime: int
    points: list
    rows: np.ndarray
    #: For shares: the group of which they are.
    group: int = 0


@dataclass
class Noise:
    """A run of symbols that must be uniform, and independent of all others."""

    prime: int
    values: np.ndarray


def _lanes(data, primes, count=None):
    """`count` symbols for each prime from the start of `data`, and the bytes that are left.

    With no `count`, the symbols fill `data`.
    """
    lanes, widths = [], [((prime - 1).bit_length() + 7) // 8 for prime in primes]
    if count is None:
        count, rest = divmod(len(data), sum(widths))
        assert not rest, "the lanes are of unequal length"
    for prime, width in zip(primes, widths, strict=True):
        digits = np.frombuffer(data[: count * width], np.uint8).reshape(count, width)
        values = digits.astype(np.int64) @ 256 ** np.arange(width)
        lanes.append(np.where(digits[:, -1] < 128, values, values - 256**width) % prime)
        data = data[count * width :]
    return lanes, data


def _uploads(calls, kind):
    """The header and the bytes of each upload of this kind."""
    for call in calls:
        if call.method == "Upload":
            requests = [worker_pb2.UploadRequest.FromString(data) for data in call.requests]
            if requests[0].HasField(kind):
                yield getattr(requests[0], kind), b"".join(r.chunk.data for r in requests)


def _spreads(table):
    """From {(..., prime, group): {point: symbols}}."""
    return [
        Spread(key[-2], list(rows), np.stack(list(rows.values())), key[-1])
        for key, rows in sorted(table.items())
    ]


def _task_uploads(calls):
    shares, masks = defaultdict(dict), defaultdict(dict)
    for header, data in _uploads(calls, "for_task"):
        task, primes = header.task, [lane.order for lane in header.task.lanes]
        key, groups = (task.job_id, task.round, header.operand), len(task.weights) // len(primes)
        size = task.stripes * math.prod(task.operands[header.operand].block.sizes)
        lanes, data = _lanes(data, primes, groups * size)
        for lane, (prime, symbols) in enumerate(zip(primes, lanes, strict=True)):
            for group, share in enumerate(symbols.reshape(groups, size)):
                shares[*key, lane, prime, group][task.point] = share
        if task.masked:
            lanes, data = _lanes(data, primes)
            for lane, (prime, mask) in enumerate(zip(primes, lanes, strict=True)):
                masks[*key, lane, prime, 0][task.point] = mask
        assert not data, "a worker got bytes that are neither share nor mask"
    return _spreads(shares), _spreads(masks)


def shares_in(calls):
    """One spread for each job, round, operand, lane and group."""
    return _task_uploads(calls)[0]


def masks_in(calls):
    """One spread for each job, round, operand and lane."""
    return _task_uploads(calls)[1]


def stored_in(calls):
    """One spread for each stored version and lane."""
    table = defaultdict(dict)
    for header, data in _uploads(calls, "for_store"):
        manifest, primes = header.deposit, [lane.order for lane in header.deposit.lanes]
        length, *item = manifest.shape.sizes
        lanes, data = _lanes(
            data, primes, math.ceil(length / manifest.group_size) * math.prod(item)
        )
        assert not data, "a worker got more bytes than its share"
        for lane, (prime, share) in enumerate(zip(primes, lanes, strict=True)):
            table[manifest.version, lane, prime, 0][header.member.point] = share
    return _spreads(table)


def labels_in(calls, prime, field="label"):
    """One spread for each stored version, of this field of its header."""
    table = defaultdict(dict)
    for header, _ in _uploads(calls, "for_store"):
        share = np.array(getattr(header, field))
        table[header.deposit.version, prime, 0][header.member.point] = share
    return _spreads(table)


def answers_in(calls):
    """One spread for each job, round and lane, of the workers whose answers were fetched."""
    tasks = {
        (header.task.worker_id, header.task.job_id, header.task.round): header.task
        for header, _ in _uploads(calls, "for_task")
    }
    table = defaultdict(dict)
    for call in calls:
        if call.method != "Answer":
            continue
        asked = worker_pb2.AnswerRequest.FromString(call.requests[0])
        # A spare answer to an earlier job may come late. A digest is a function of the answer.
        task = tasks.get((call.worker, asked.job_id, asked.round))
        if task and not asked.challenge:
            primes = [lane.order for lane in task.lanes]
            pieces = [worker_pb2.AnswerResponse.FromString(data) for data in call.responses]
            data = b"".join(piece.chunk.data for piece in pieces)
            lanes, _ = _lanes(data, primes)
            for lane, (prime, answer) in enumerate(zip(primes, lanes, strict=True)):
                table[task.job_id, task.round, lane, prime, 0][task.point] = answer
    return _spreads(table)


def _vanishing(point, poles, order, prime):
    return math.prod(pole - point for pole in poles) ** order % prime


def _divided(spread, poles, order, scales):
    """The coefficients of the remainder and of the quotient by ∏(pole − α)^order.

    The polynomial is the one whose value at each worker's point is its symbol times its scale.
    """
    prime, low = spread.prime, order * len(poles)
    basis = []
    for point, scale in zip(spread.points, scales, strict=True):
        factor = _vanishing(point, poles, order, prime)
        assert factor, "a worker's point is a pole"
        row = [point**k for k in range(low)]
        row += [factor * point**k for k in range(len(spread.points) - low)]
        basis.append([entry * pow(scale, -1, prime) % prime for entry in row])
    inverse = flint.nmod_mat(basis, prime).inv().tolist()
    coefficients = np.array([[int(x) for x in row] for row in inverse]) @ spread.rows % prime
    return coefficients[:low], coefficients[low:]


def noise_of(spreads, code, secure):
    """The coefficients of Z in each spread of shares."""
    assert spreads, "no share was recorded"
    noise, size = [], code.group_size
    for spread in spreads:
        assert len(spread.points) == WORKERS
        poles = range(spread.group * size, (spread.group + 1) * size)
        _, quotient = _divided(spread, poles, code.p * code.m * code.n, [1] * WORKERS)
        assert len(quotient) >= secure
        assert not quotient[secure:].any(), "the shares are not of the form that the code states"
        noise += [Noise(spread.prime, row) for row in quotient[:secure]]
    return noise


def parts_of_answers(spread, code, dimension):
    """The coefficients that the results fix, and as noise all others: the cross terms.

    It serves codes that cut no blocks, and codes of one item.
    """
    order, poles = code.p * code.m * code.n, range(code.groups * code.group_size)
    assert order == 1 or len(poles) == 1
    assert len(spread.points) >= dimension
    # A worker divides its answer by the weight of its first group.
    scales = [_vanishing(x, poles[code.group_size :], order, spread.prime) for x in spread.points]
    remainder, quotient = _divided(spread, poles, order, scales)
    spare = dimension - len(remainder)
    assert not quotient[spare:].any(), "the answers are no codeword"
    wanted = np.arange(len(remainder)) % code.p == code.p - 1
    hidden = (*remainder[~wanted], *quotient[:spare])
    return remainder[wanted], [Noise(spread.prime, row) for row in hidden]

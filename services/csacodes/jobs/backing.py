"""Whether the rounds that were accepted still stand, once the liars are known."""

from collections.abc import Collection, Iterable, Sequence

from csacodes.errors import DecodingFailed


class Backing:
    """The workers that agreed on each accepted round of one plan.

    A round stands if those of them that were never caught lying are enough to decode it.
    """

    def __init__(self, ids: Sequence[str]) -> None:
        """`ids` are those of the plan's roster."""
        self._ids = ids
        # The workers of a round are the bits of a number, which keeps a long job's record small.
        self._rounds: set[tuple[int, int]] = set()

    def add(self, agreeing: Iterable[int], confirmations: int) -> None:
        """`agreeing` are places in the roster, `confirmations` more than decoding needs."""
        self._rounds.add((sum(1 << place for place in set(agreeing)), confirmations))

    @property
    def has_unconfirmed_round(self) -> bool:
        return any(not confirmations for _, confirmations in self._rounds)

    def check(self, liars: Collection[str]) -> None:
        """Raise DecodingFailed if `liars` could have forged a round."""
        places = [place for place, worker in enumerate(self._ids) if worker in liars]
        for agreeing, confirmations in self._rounds:
            involved = [self._ids[place] for place in places if agreeing >> place & 1]
            if len(involved) <= confirmations:
                continue
            if not confirmations:
                raise DecodingFailed(
                    f"{involved[0]} was caught lying, and a round that no spare worker confirmed "
                    "rests on its answer; run the job again"
                )
            raise DecodingFailed(
                f"{', '.join(involved)} were caught lying, and could have forged a round on which "
                f"they agreed; run the job again with byzantine={len(involved)}"
            )

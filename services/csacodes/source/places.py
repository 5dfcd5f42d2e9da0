"""How many inputs a source has open, and who may open one more."""

import contextlib
from collections import Counter
from collections.abc import Iterator

from csacodes.errors import Busy


class Places:
    """One client may take all `limit` places, and keeps them while its jobs wait for their turns.

    So there is an eighth more, for clients that have few.
    """

    def __init__(self, limit: int) -> None:
        self._limit, self._extra, self._few = limit, limit // 8, max(limit // 32, 2)
        self.taken = 0
        self._taken_by: Counter[str] = Counter()

    @contextlib.contextmanager
    def hold(self, client: str) -> Iterator[None]:
        """A place for one input, or Busy."""
        own = self._taken_by[client]
        if self.taken >= self._limit + (self._extra if own < self._few else 0):
            raise Busy(
                f"the source is busy with {self.taken} inputs, {own} of them this client's "
                "(--max-jobs); try again later"
            )
        self.taken += 1
        self._taken_by[client] += 1
        try:
            yield
        finally:
            self.taken -= 1
            self._taken_by[client] -= 1
            if not self._taken_by[client]:
                del self._taken_by[client]

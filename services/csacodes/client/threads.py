"""The threads that do a client's arithmetic."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar
from weakref import WeakValueDictionary

_P = ParamSpec("_P")
_T = TypeVar("_T")

_PREFERRED_THREADS = 4
_NAME = "csacodes-work"


class Threads(ThreadPoolExecutor):
    """A pool that gives work to the first of a few threads that is idle, and only then to others.

    glibc keeps freed memory for each thread apart. A plain pool lets its threads take turns, so
    each one that a busy moment has added would come to keep as much as the largest job needs.
    """

    def __init__(self) -> None:
        super().__init__(thread_name_prefix=_NAME)
        self._preferred = [ThreadPoolExecutor(1, _NAME) for _ in range(_PREFERRED_THREADS)]
        #: What each of those was last given. Weak, as a future holds its result.
        self._latest = WeakValueDictionary[ThreadPoolExecutor, Future[Any]]()

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        for thread in self._preferred:
            latest = self._latest.get(thread)
            if not latest or latest.done():
                future = self._latest[thread] = thread.submit(fn, *args, **kwargs)
                return future
        return super().submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for thread in self._preferred:
            thread.shutdown(wait, cancel_futures=cancel_futures)
        super().shutdown(wait, cancel_futures=cancel_futures)

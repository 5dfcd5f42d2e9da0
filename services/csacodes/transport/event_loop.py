"""Running an event loop that gRPC can outlive.

gRPC may report the end of a cancelled call after the call's loop has closed, and does not expect
the error that asyncio then raises. On Windows that kills its one polling thread, so every later
call hangs, and so does gRPC's shutdown. Elsewhere the process's next loop prints the error.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any


def run(main: Coroutine[Any, Any, None]) -> None:
    """As `asyncio.run`, but what gRPC reports once the loop has closed is dropped."""
    with asyncio.Runner() as runner:
        loop = runner.get_loop()
        schedule = loop.call_soon_threadsafe

        def schedule_unless_late(callback: Callable[..., object], *args: Any, **more: Any) -> Any:
            try:
                return schedule(callback, *args, **more)
            except RuntimeError:
                is_from_grpc = str(getattr(callback, "__module__", "")).startswith("grpc.")
                if is_from_grpc and loop.is_closed():
                    return None
                raise

        # The system, or the user's program, chooses the loop's class.
        vars(loop)["call_soon_threadsafe"] = schedule_unless_late
        runner.run(main)

"""Fair turns at memory, in the budget that the user service, workers and sources share."""

import asyncio
import random

import pytest

from csacodes.transport.tasks import Budget


class Asker:
    def __init__(self, budget):
        self.budget, self.tasks = budget, []

    async def __call__(self, amount, client):
        """A task that is done once the amount is granted."""
        self.tasks.append(asyncio.create_task(self.budget.acquire(amount, client)))
        await asyncio.sleep(0)
        return self.tasks[-1]

    async def release(self, amount, client):
        self.budget.release(amount, client)
        await asyncio.sleep(0)


def test_a_newcomer_goes_before_a_long_queue():
    async def scenario():
        ask = Asker(Budget(320))
        hog = [await ask(320, "hog") for _ in range(10)]
        other = await ask(320, "other")
        await ask.release(320, "hog")
        await ask.release(320, "other" if other.done() else "hog")
        assert other.done()
        assert sum(task.done() for task in hog) == 2

    asyncio.run(scenario())


def test_the_client_that_holds_least_goes_first():
    async def scenario():
        ask = Asker(Budget(320))
        for _ in range(8):
            await ask(80, "hog")
        others = [await ask(20, "other") for _ in range(3)]
        await ask.release(80, "hog")
        assert all(task.done() for task in others)

    asyncio.run(scenario())


def test_the_reserve_serves_a_small_client_beside_frozen_ones():
    async def scenario():
        ask = Asker(Budget(320, reserve=True))
        held = [await ask(80, client) for client in ("a", "a", "b", "b", "c")]
        assert [task.done() for task in held] == [True, True, True, False, False]
        assert (await ask(10, "small")).done()

    asyncio.run(scenario())


@pytest.mark.parametrize("reserve", [False, True])
@pytest.mark.parametrize("amount", [200, 305, 320])
def test_a_stream_of_small_requests_does_not_starve_a_large_one(amount, reserve):
    async def scenario():
        ask = Asker(Budget(320, reserve=reserve))
        small = [(await ask(10, f"early-{i}"), f"early-{i}") for i in range(20)]
        large = await ask(amount, "large")
        for i in range(20):  # Each that leaves is replaced, by two.
            small += [(await ask(10, f"{i}{j}"), f"{i}{j}") for j in "ab"]
            task, client = small.pop(0)
            assert task.done()
            await ask.release(10, client)
        assert large.done()

    asyncio.run(scenario())


@pytest.mark.parametrize("seed", range(10))
def test_no_order_of_events_overdraws_it_or_loses_a_request(seed):
    async def scenario():
        chance, ask, live = random.Random(seed), Asker(Budget(320, reserve=seed % 2)), {}

        async def end(task):
            request = live.pop(task)
            if not task.cancel():
                ask.budget.release(*request)

        for _ in range(300):
            request = chance.choice([0, 1, 10, 80, 320]), chance.choice(["", "a", "b", "c"])
            live[await ask(*request)] = request
            for task in chance.sample(list(live), min(len(live), chance.randrange(3))):
                await end(task)
            for _ in range(5):
                await asyncio.sleep(0)
            granted = [amount for task, (amount, _) in live.items() if task.done()]
            assert ask.budget.held == sum(granted) <= 320
            assert granted or not live
        while live:
            await end(next(task for task in live if task.done()))
            await asyncio.sleep(0)
        assert (ask.budget.held, ask.budget.waiting) == (0, 0)

    asyncio.run(scenario())

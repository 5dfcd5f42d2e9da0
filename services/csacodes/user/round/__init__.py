"""The decisions of one round: whom to fetch, when to ask a spare, whom to blame, when to give up.

Nothing here does I/O or reads a clock. `Round.step` takes an event and the time, and returns
actions. `user/collect.py` carries them out on real workers, and the tests' simulator on made ones.
"""

"""Every scenario, in every mix of the release's and today's parties, with mutual TLS."""

import contextlib

import pytest

from tests.compat.pool import Mix, Pool
from tests.compat.scenarios import SCENARIOS

pytestmark = pytest.mark.timeout(300)

#: The mixes, by the version whose `csacodes certs` makes their folders.
MIXES = {
    "old": [
        Mix(client="old", user="new", workers="new", sources="new"),
        Mix(client="new", user="old", workers="old", sources="old"),
        Mix(client="new", user="new", workers="both", sources="both"),
        Mix(client="old", user="old", workers="both", sources="both"),
        Mix(client="new", user="new", workers="new", sources="new"),
    ],
    "new": [
        Mix(client="old", user="new", workers="both", sources="both"),
        Mix(client="new", user="old", workers="both", sources="both"),
        Mix(client="new", user="new", workers="old", sources="old"),
        Mix(client="new", user="new", workers="old", sources="new"),
        Mix(client="new", user="old", workers="new", sources="new"),
        Mix(client="old", user="old", workers="old", sources="old"),
    ],
}
CASES = [
    pytest.param(certs, mix, scenario, id=f"{certs}_certs-{mix}-{scenario}")
    for certs, mixes in MIXES.items()
    for mix in mixes
    for scenario in SCENARIOS
    if all(getattr(mix, party) == "new" for party in scenario.new)
]


@pytest.fixture(scope="module")
def pools(versions, tmp_path_factory):
    """Gives the pool for a version's certificates. One pool runs at a time."""
    started = {}
    with contextlib.ExitStack() as stack:

        def pool(certs):
            if certs not in started:
                stack.close()
                started.clear()
                started[certs] = Pool(stack, versions, tmp_path_factory.mktemp("pool"), certs)
            return started[certs]

        yield pool


@pytest.mark.parametrize(("certs", "mix", "scenario"), CASES)
def test_a_scenario_holds(pools, certs, mix, scenario):
    pools(certs).play(mix, scenario)

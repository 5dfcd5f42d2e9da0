"""Every scenario, in every mix of a release's and today's parties, with mutual TLS."""

import contextlib

import pytest

from tests.compat.pool import Mix, Pool
from tests.compat.scenarios import SCENARIOS
from tests.compat.studies import STUDIES
from tests.compat.versions import LATER

pytestmark = pytest.mark.timeout(300)

#: The mixes, by the release and by the version whose `csacodes certs` makes their folders.
MIXES = {
    ("0.1.0", "old"): [
        Mix(client="old", user="new", workers="new", sources="new"),
        Mix(client="new", user="old", workers="old", sources="old"),
        Mix(client="new", user="new", workers="both", sources="both"),
        Mix(client="old", user="old", workers="both", sources="both"),
        Mix(client="new", user="new", workers="new", sources="new"),
    ],
    ("0.1.0", "new"): [
        Mix(client="old", user="new", workers="both", sources="both"),
        Mix(client="new", user="old", workers="both", sources="both"),
        Mix(client="new", user="new", workers="old", sources="old"),
        Mix(client="new", user="new", workers="old", sources="new"),
        Mix(client="new", user="old", workers="new", sources="new"),
        Mix(client="old", user="old", workers="old", sources="old"),
    ],
    ("0.2.0", "old"): [
        Mix(client="old", user="new", workers="new", sources="new"),
        Mix(client="new", user="new", workers="both", sources="both"),
        Mix(client="old", user="old", workers="both", sources="both"),
    ],
    ("0.2.0", "new"): [
        Mix(client="new", user="old", workers="old", sources="old"),
        Mix(client="old", user="new", workers="both", sources="both"),
        Mix(client="new", user="old", workers="both", sources="both"),
    ],
}
CASES = [
    pytest.param(
        release,
        certs,
        mix,
        scenario,
        id=f"{release}-{certs}_certs-{mix}-{scenario}",
        marks=pytest.mark.xdist_group(f"{release}-{certs}"),
    )
    for (release, certs), mixes in MIXES.items()
    for mix in mixes
    for scenario in (SCENARIOS + STUDIES if release in LATER else SCENARIOS)
    if release in LATER or all(getattr(mix, party) == "new" for party in scenario.later)
]


@pytest.fixture(scope="module")
def pools(beside, tmp_path_factory):
    """Gives the pool for a release and a version's certificates. One pool runs at a time."""
    started = {}
    with contextlib.ExitStack() as stack:

        def pool(release, certs):
            if (release, certs) not in started:
                stack.close()
                started.clear()
                folder = tmp_path_factory.mktemp("pool")
                started[release, certs] = Pool(stack, release, beside(release), folder, certs)
            return started[release, certs]

        yield pool


@pytest.mark.parametrize(("release", "certs", "mix", "scenario"), CASES)
def test_a_scenario_holds(pools, release, certs, mix, scenario):
    pools(release, certs).play(mix, scenario)

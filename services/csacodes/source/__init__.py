"""A source: it holds one party's plain input, encodes it and pushes the shares to the workers.

The service and a client that is its own source run the same `Sharing` and `store`.
"""

from csacodes.source.admission import Admission
from csacodes.source.policy import Policy
from csacodes.source.push import Totals
from csacodes.source.rules import parse_rules
from csacodes.source.service import SourceService
from csacodes.source.sharing import Sharing, store

__all__ = ["Admission", "Policy", "Sharing", "SourceService", "Totals", "parse_rules", "store"]

"""Plain inputs encoded, and their shares pushed to the workers.

A source service and a client that is its own source run the same `Sharing` and `store`.
"""

from csacodes.sharing.admission import Admission
from csacodes.sharing.push import Totals
from csacodes.sharing.senders import Sharing, store

__all__ = ["Admission", "Sharing", "Totals", "store"]

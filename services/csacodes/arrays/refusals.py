"""Refusals that are also the errors that NumPy raises in their place."""

from csacodes.errors import InvalidInput

COMPUTE_FIRST = "call compute() first, and go on with NumPy"
USE_A_TABLE = "the owners of tables can do such steps on their own rows: see client.table"


class NotOffered(InvalidInput, TypeError):
    """Lazy arrays cannot do this."""


class NoSuchAttribute(NotOffered, AttributeError):
    """An attribute that a NumPy array has, and a lazy one does not."""


class BadIndex(InvalidInput, IndexError, KeyError):
    """An index, an axis or a column's name is not there."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote it.

"""The user service: it plans jobs, collects answers and decodes them. It never sees an input."""

from csacodes.user.planning import Limits
from csacodes.user.service import UserService

__all__ = ["Limits", "UserService"]

"""The libraries that only tables need."""

from importlib import import_module
from typing import Any

from csacodes.errors import InvalidInput
from csacodes.floatmode import mode_kept


def library(name: str) -> Any:
    try:
        with mode_kept():
            return import_module(name)
    except ImportError:
        raise InvalidInput("tables need an extra: pip install 'csacodes[tables]'") from None


def pandas() -> Any:
    return library("pandas")

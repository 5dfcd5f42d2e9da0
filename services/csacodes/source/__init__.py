"""A source: it holds one party's plain input, and shares it as far as its policy allows."""

from csacodes.source.policy import Policy
from csacodes.source.rules import parse_rules
from csacodes.source.service import SourceService

__all__ = ["Policy", "SourceService", "parse_rules"]

"""The inputs of a job: what callers give, and how it is opened, described and paired."""

# Pickles of earlier releases name them here.
from csacodes.client.inputs.given import Handle, Remote

__all__ = ["Handle", "Remote"]

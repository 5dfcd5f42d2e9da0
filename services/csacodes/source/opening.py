"""An input made ready to share, and what the client is told of it."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded, NotFound
from csacodes.field import Array
from csacodes.files import ReadOptions, Table
from csacodes.jobs import Operand
from csacodes.numbers import Labels, Profile, Scaling, measure, rounding_losses, table_labels
from csacodes.source.inputs import read_data_set
from csacodes.source.policy import Policy

log = logging.getLogger(__name__)


@dataclass
class OpenInput:
    operand: Operand
    #: Empty for an array that the client sent.
    data_set: str = ""
    labels: Labels = field(default_factory=dict)
    #: For the client.
    warnings: list[str] = field(default_factory=list)
    #: A fault in the data. It is raised only once the policy has allowed the request.
    fault: InvalidInput | None = None

    def check_sound(self) -> None:
        if self.fault:
            raise self.fault


def _hidden_fault(name: str, error: InvalidInput) -> InvalidInput:
    log.error("data set %r: %s", name, error)
    return InvalidInput(
        f"{name!r} cannot be read, or has an entry that is not finite or is beyond the declared "
        "bound; its owner finds the details in the source's log"
    )


def _measured(table: Table, scaling: Scaling, name: str) -> OpenInput:
    array, labels = table.array, table_labels(table.rows, table.columns)
    scaling = scaling.for_input(array.shape, labels, repr(name))
    profile = measure(array, scaling, repr(name))
    losses = rounding_losses(array, profile, labels, scaling.axis, repr(name))
    return OpenInput(Operand(array, profile), name, labels, losses)


def _told_profile(array: Array, scaling: Scaling, measured: Profile | None) -> Profile:
    """What a policy lets the client know. For faulty data, that of zeros stands in."""
    if measured is None:
        scaling = scaling.with_one_bound(array.dtype)
        measured = measure(np.zeros(1, array.dtype), scaling, "")
    return measured.coarsened() if scaling.bound is None else measured


def _under_policy(table: Table, scaling: Scaling, name: str) -> OpenInput:
    array, labels = table.array, table_labels(table.rows, table.columns)
    measured = fault = None
    try:
        opened = _measured(table, scaling, name)
    except InvalidInput as error:
        fault = _hidden_fault(name, error)
    else:
        measured = opened.operand.profile
        for warning in opened.warnings:
            log.warning("%s", warning)
    profile = _told_profile(array, scaling, measured)
    return OpenInput(Operand(array, profile), name, labels, fault=fault)


@dataclass(frozen=True)
class DataFolder:
    """A source's own data sets."""

    path: Path | None
    read_options: ReadOptions
    memory: int
    policy: Policy

    def open(self, name: str, asked: Scaling) -> OpenInput:
        """Under a policy, nothing that the client `asked` touches the data."""
        try:
            table = read_data_set(self.path, name, self.read_options, self.memory)
        except (NotFound, LimitExceeded):
            raise
        except InvalidInput as error:
            if self.policy.in_force:
                raise _hidden_fault(name, error) from None
            raise
        if self.policy.in_force:
            return _under_policy(table, self.policy.scaling, name)
        return _measured(table, asked, name)

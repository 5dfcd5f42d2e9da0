"""An array that the client holds."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from csacodes.arrays.leaves import Data
from csacodes.client.inputs.base import Input, Intent, JobInput, Wait
from csacodes.client.inputs.fields import check_elements, is_galois
from csacodes.client.inputs.source_calls import call_source
from csacodes.client.session import Session
from csacodes.errors import InvalidInput
from csacodes.field import Array, Field
from csacodes.files import Table
from csacodes.jobs import Operand
from csacodes.jobs.columns import check_columns
from csacodes.numbers import (
    Profile,
    Scaling,
    as_array,
    labels_of,
    measure,
    rounding_losses,
    table_labels,
)
from csacodes.numbers.convert import as_columns, is_matrix
from csacodes.numbers.frames import without_index
from csacodes.transport.tasks import offload

_ELEMENTS = Profile("integer", 0, np.zeros((), np.int32))


@dataclass(frozen=True)
class OwnInput(Input):
    value: Array
    #: Why some columns of a table are no data, as `Table.faults` says.
    faults: Mapping[int, InvalidInput] = dataclasses.field(default_factory=dict)
    #: Whether it is a table from a file, whose rows may be another owner's than all others.
    from_file: bool = False
    #: What messages call that file.
    file: str = ""
    #: Whether its own type takes `*` for a matrix product.
    matrix: bool = False

    @classmethod
    def of(cls, label: str, value: Any, lenient: bool) -> "OwnInput":
        if isinstance(value, Table):  # A file that the command has read.
            labels = table_labels(value.rows, value.columns)
            if not lenient:
                check_columns(value.faults)
            array = as_array(value.array, label)
            return cls(
                label, array, labels=labels, faults=value.faults, from_file=True, file=value.name
            )
        value, index = without_index(value)
        array, faults = as_columns(value, label) if lenient else (as_array(value, label), {})
        labels = labels_of(value, array.shape, label) | table_labels(index, None)
        weak = type(value) in (int, float, complex)
        first = value
        while isinstance(first, list | tuple) and first:
            first = first[0]
        galois = type(first) if is_galois(type(first)) else None
        return cls(label, array, galois, weak, labels, faults, matrix=is_matrix(value))

    @property
    def owner(self) -> Hashable:
        """All the client's own arrays have one owner, but a file may be anyone's."""
        return id(self.value) if self.from_file else None

    def source(self, session: Session) -> str | None:
        return session.source

    def describe(self, session: Session, wait: Wait) -> tuple[Data, Hashable]:
        array = self.value
        data = Data(
            self,
            self.file or "an array of the client's",
            array.shape,
            array.dtype,
            self.labels,
            array,
            in_field=self.galois is not None,
            faults=self.faults,
            from_file=self.from_file,
            matrix=self.matrix,
        )
        return data, (id(array), array.shape, self.galois, *map(id, self.labels.values()))

    async def open(
        self,
        session: Session,
        stack: contextlib.ExitStack,
        scaling: Scaling,
        intent: Intent,
        field: Field | None,
    ) -> JobInput:
        return await offload(lambda: self._measured(scaling, intent, field), self.value.size)

    def _measured(self, scaling: Scaling, intent: Intent, field: Field | None) -> JobInput:
        array, labels, name = self.value, self.labels, self.label
        if field:
            check_elements(field, name, array)
            scaling, profile = Scaling(), _ELEMENTS
        else:
            scaling = scaling.for_input(array.shape, labels, name)
            profile = measure(array, scaling, name)
        job_input = JobInput(self, scaling, intent, array.shape, profile, dict(labels))
        job_input.operand = Operand(array, profile)
        job_input.warnings = rounding_losses(array, profile, labels, scaling.axis, name)
        return job_input


async def hand_over(session: Session, stack: contextlib.ExitStack, job_input: JobInput) -> None:
    """Send an array to the source service that the caller named, if there is one."""
    if session.source and job_input.operand and job_input.operand.array.size:
        array = job_input.operand.array
        # In this form, a source of any revision rounds exactly as this process would.
        scaling = job_input.scaling.with_one_bound(array.dtype)
        job_input.source_call = stack.enter_context(call_source(session.channels, session.source))
        with session.calling(session.source):
            job_input.description = await job_input.source_call.open(
                array, scaling if scaling.rounds else Scaling(), job_input.intent
            )

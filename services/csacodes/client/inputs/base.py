"""The one interface for an input, and what a job knows of an input once it is open."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from csacodes.arrays.leaves import Data
from csacodes.client.inputs.source_calls import Description, SourceCall
from csacodes.client.session import Session
from csacodes.field import Field
from csacodes.jobs import Operand, Stored
from csacodes.numbers import Labels, Profile, Scaling
from csacodes.ops import Shape
from csacodes.v1 import source_pb2

Intent = source_pb2.ShareRequest.Intent
#: Runs a coroutine on the client's event loop, and waits for it.
Wait = Callable[[Callable[[], Awaitable[Data]]], Data]


@dataclass(frozen=True)
class Input(ABC):
    """An input as the caller gave it. Each subclass is one place where data can be."""

    #: Whether a source service holds it, and whether the workers do.
    at_source: ClassVar[bool] = False
    is_stored: ClassVar[bool] = False

    #: The name by which errors call it.
    label: str
    value: Any
    #: The galois class of the value, if it has one.
    galois: Any = None
    #: A Python number, which as in NumPy does not widen the result's dtype.
    weak: bool = False
    #: Those of an array. All others come when the input is opened.
    labels: Labels = dataclasses.field(default_factory=dict)

    @property
    @abstractmethod
    def owner(self) -> Hashable:
        """It is equal for two inputs whose rows are surely the same party's."""

    @abstractmethod
    def source(self, session: Session) -> str | None:
        """The address of the source service that encodes it, if one does."""

    @abstractmethod
    def describe(self, session: Session, wait: Wait) -> tuple[Data, Hashable]:
        """What a lazy array needs to know, and a key that is equal for the same data.

        No entry of anyone else's data is read.
        """

    @abstractmethod
    async def open(
        self,
        session: Session,
        stack: contextlib.ExitStack,
        scaling: Scaling,
        intent: Intent,
        field: Field | None,
    ) -> "JobInput":
        """Learn its shape, profile and labels. No data moves. Calls last as long as `stack`."""


@dataclass
class JobInput:
    """An operand, with one of: the data itself, the call to its source, where it is stored."""

    input: Input
    scaling: Scaling
    #: What a source is told of the operand's purpose.
    intent: Intent
    shape: Shape
    profile: Profile
    labels: Labels
    operand: Operand | None = None
    source_call: SourceCall | None = None
    #: The source's, if there is a call to one.
    description: Description | None = None
    stored: Stored | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: For its source: by axis, the positions of a new order, or none to sort by label.
    reorders: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    #: Each axis of `operand` that was put in another order, with the positions of that order.
    moves: list[tuple[int, tuple[int, ...]]] = dataclasses.field(default_factory=list)

    @property
    def fixed_by_owner(self) -> bool:
        return self.description is not None and self.description.fixed_by_owner

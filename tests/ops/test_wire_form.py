"""Operations travel as the released versions send and read them, and unknown ones do not."""

from dataclasses import dataclass

import pytest

from csacodes.errors import InvalidInput
from csacodes.ops import Det, Einsum, Matmul, parse
from csacodes.v1 import common_pb2 as pb
from csacodes.wire.messages import operation_from, operation_to

# As release 0.1.0 writes them.
RELEASED = [
    (Matmul(), "0a00"),
    (Einsum("i,i"), "12070a05692c692d3e"),
    (Det(), "1a00"),
    (parse("-x", ["x"]), "22110a0508011a01000a0808091201001a0100"),
]


@pytest.mark.parametrize(("operation", "sent"), RELEASED)
def test_an_operation_keeps_its_released_form(operation, sent):
    assert operation_to(operation).SerializeToString().hex() == sent
    assert operation_from(pb.Operation.FromString(bytes.fromhex(sent))) == operation


def test_an_operation_that_is_not_listed_is_not_sent_as_another():
    @dataclass(frozen=True)
    class Commutator(Matmul):
        def apply(self, field, operands):
            return field.sub(field.matmul(*operands), field.matmul(*operands[::-1]))

    with pytest.raises(InvalidInput, match="no service knows the operation Commutator"):
        operation_to(Commutator())


@pytest.mark.parametrize("sent", ["", "7a00"], ids=["none", "of a later release"])
def test_an_unknown_operation_is_not_read_as_another(sent):
    with pytest.raises(InvalidInput, match="upgrade this service"):
        operation_from(pb.Operation.FromString(bytes.fromhex(sent)))

import pytest

from csacodes.errors import InvalidInput
from csacodes.ops import Kind, Node, Polynomial

X = Node(Kind.VARIABLE)


def test_a_node_takes_the_plain_numbers_and_lists_of_a_message():
    node = Node(11, [0], axes=[1])
    assert node.kind is Kind.SUM
    assert {node} == {Node(Kind.SUM, (0,), axes=(1,))}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"kind": 0}, "unknown kind"),
        ({"kind": Kind.ADD, "inputs": (0,)}, "must be 2, got 1"),
        ({"kind": Kind.ADD, "inputs": 0}, "tuples of integers"),
        ({"kind": Kind.INTEGER, "value": 0.5}, "Python integers"),
        ({"kind": Kind.INTEGER, "exponent": 1}, "has no exponent"),
        ({"kind": Kind.NEGATE, "inputs": (0,), "value": 1}, "has no value"),
        ({"kind": Kind.TRACE, "inputs": (0,), "axes": (0,)}, "has no axes"),
        ({"kind": Kind.VARIABLE, "value": -1}, "variable's number"),
        ({"kind": Kind.VARIABLE, "value": 1024}, "variable's number"),
        ({"kind": Kind.INTEGER, "value": 2**1024}, "at most 1024 bits"),
        ({"kind": Kind.FLOAT, "value": 2**53 + 1}, "float64"),
        ({"kind": Kind.FLOAT, "value": 1, "exponent": 1024}, "float64"),
        ({"kind": Kind.FLOAT, "value": 1, "exponent": -1075}, "float64"),
        ({"kind": Kind.POWER, "inputs": (0,), "value": -1}, "from 0 to 4096"),
        ({"kind": Kind.SUM, "inputs": (0,), "axes": (0,) * 31}, "at most 30 axes"),
    ],
)
def test_a_malformed_node_is_refused(fields, message):
    with pytest.raises(InvalidInput, match=message):
        Node(**fields)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([], "1 to 2048 nodes"),
        ([X] * 2049, "1 to 2048 nodes"),
        (["x"], "must be a Node"),
        ([X, Node(Kind.NEGATE, (1,))], "earlier nodes"),
        ([X, Node(Kind.NEGATE, (-1,))], "earlier nodes"),
        ([X, Node(Kind.MULTIPLY, (0, 0))], "an input twice"),
        ([X, X], "node 0 is not part"),
        ([Node(Kind.INTEGER, value=1)], "no variable"),
        ([X, *(Node(Kind.NEGATE, (i,)) for i in range(512))], "more than 512 deep"),
        ([X, *(Node(Kind.POWER, (i,), value=65) for i in range(2))], "degree is 4225"),
    ],
)
def test_anything_but_one_tree_within_the_limits_is_refused(nodes, message):
    with pytest.raises(InvalidInput, match=message):
        Polynomial(nodes)


def test_a_negative_constant_keeps_its_parentheses_in_the_signature():
    nodes = (Node(Kind.INTEGER, value=-2), Node(Kind.POWER, (0,), value=2), X, Node(4, (1, 2)))
    assert Polynomial(nodes).signature == "evaluate:(-2)**2 + x0"

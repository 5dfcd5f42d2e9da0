import pytest

from csacodes.errors import InvalidInput
from csacodes.ops import Kind, Node, parse, variables


def test_nodes_come_children_first():
    assert parse("y * 0.75 - x**2", ["x", "y"]).nodes == (
        Node(Kind.VARIABLE, value=1),
        Node(Kind.FLOAT, value=3, exponent=-2),
        Node(Kind.MULTIPLY, (0, 1)),
        Node(Kind.VARIABLE, value=0),
        Node(Kind.POWER, (3,), value=2),
        Node(Kind.SUBTRACT, (2, 4)),
    )


def test_variables_come_in_order_of_first_use():
    assert variables("sum(w.T @ (x - w), axis=0) * trace(a).sum() + x") == ["w", "x", "a"]


def test_a_name_is_kept_as_written():
    micro = "\N{MICRO SIGN}"  # Python would turn it into the Greek letter.
    assert variables(f"{micro} * sum(sum)") == [micro, "sum"]


def test_an_expression_may_span_lines():
    assert parse("\n  x\n  + 1\n", ["x"]) == parse("x + 1", ["x"])


@pytest.mark.parametrize(
    "number", [5e-324, 1.7976931348623157e308, 0.0, 0.1, 2**1024 - 1], ids="{0!s:.9}".format
)
def test_extreme_constants_are_kept_exactly(number):
    assert parse(f"x * {number!r}", ["x"]).signature == f"evaluate:x0 * {number!r}"


@pytest.mark.parametrize(
    ("expression", "column", "text", "cause"),
    [
        ("1 + x / 2", 5, "x / 2", "no division"),
        ("  é + zed", 7, "zed", "unknown name"),
        ("x ** -1", 1, "x ** -1", "non-negative integer"),
        ("x ** 0.5", 1, "x ** 0.5", "non-negative integer"),
        ("x + 2**x", 5, "2**x", "non-negative integer"),
        ("x ** 5000", 1, "x ** 5000", "from 0 to 4096"),
        ("x ^ 2", 1, "x ^ 2", "write a power with **"),
        ("x * 2j", 5, "2j", "finite real"),
        ("x * 1e999", 5, "1e999", "finite real"),
        ("x * True", 5, "True", "finite real"),
        ("x + abs(x)", 5, "abs(x)", "only functions"),
        ("np.sum(x)", 1, "np.sum(x)", "without the module"),
        ("x[0]", 1, "x[0]", "not supported"),
        ("x.real", 1, "x.real", "not supported"),
        ("sum()", 1, "sum()", "one array"),
        ("sum(x, keepdims=1)", 1, "sum(x, keepdims=1)", "one array"),
        ("x.sum(0, axis=1)", 1, "x.sum(0, axis=1)", "one array"),
        ("sum(x, x)", 1, "sum(x, x)", "axis must be"),
        ("x.trace(1)", 1, "x.trace(1)", "one array"),
        ("é + * x", 5, "* x", "invalid syntax"),
        ("x + (x", 5, "(x", "never closed"),
        ("x # note\n + 1", 3, "#", "not allowed"),
        ("x\0", 2, "\0", "not allowed"),
        ("x\ud800", 2, "\ud800", "not allowed"),
        ("x + (9**999)**999", 5, "(9**999)**999", "constants grow"),
        ("(x * 5e-324)**99", 1, "(x * 5e-324)**99", "constants grow"),
        ("(sum(x**0)**999)**999", 1, "(sum(x**0)**999)**999", "constants grow"),
        ("((x**999)**999)**999", 2, "(x**999)**999", "degree is 998001"),
    ],
    ids=ascii,
)
def test_a_refusal_points_at_the_place(expression, column, text, cause):
    with pytest.raises(InvalidInput) as caught:
        parse(expression, ["x", "é"])
    message = str(caught.value)
    assert message.startswith(f"column {column} of the expression, at {text!r}: ")
    assert cause in message
    assert "\n" not in message


@pytest.mark.parametrize(
    "expression",
    [
        "",
        "1 + 2",
        "x +",
        None,
        "x" + " + x" * 100_000,
        "x" + "+x" * 8000,
        "x" + "+x" * 600,
        "+".join(["(" + "+".join("x" * 50) + ")"] * 50),
        "-" * 16000 + "x",
        "x" + ".T" * 8000,
        "x" + "**2" * 5000,
        "(" * 5000 + "x" + ")" * 5000,
        "x + " + "9" * 400,
        "x + " + "9" * 9000,
        "x ** 0x" + "f" * 9000,
    ],
    ids=lambda expression: f"{str(expression)[:8]}:{len(str(expression))}",
)
def test_empty_long_and_deep_text_is_refused_briefly(expression):
    with pytest.raises(InvalidInput) as caught:
        parse(expression, ["x"])
    assert len(str(caught.value)) < 300


def test_a_flat_sum_of_hundreds_of_operands_is_accepted():
    names = [f"x{i}" for i in range(500)]
    assert parse(" + ".join(names), names).analyse([(2,)] * 500).degree == 1


@pytest.mark.parametrize("names", [["x", "x"], ["x", 1]])
def test_names_must_be_distinct_strings(names):
    with pytest.raises(InvalidInput, match="names must"):
        parse("x", names)

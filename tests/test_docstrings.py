"""Every public name is documented in full, and the examples in its docstring run."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import subprocess
import sys

import numpy as np
import pytest

import csacodes
from csacodes.client.options import Options
from csacodes.clusters.process import Process
from csacodes.codes import Code
from csacodes.jobs.keywords import Keywords
from csacodes.tables.column import Column
from csacodes.tables.fit import Fit
from csacodes.tables.grouping import GroupBy
from csacodes.tables.result import LazyResult

EXPORTED = [getattr(csacodes, name) for name in csacodes.__all__]
#: The last three are reached through the others: as `code`, as `**options` and as `cluster.user`.
CLASSES = [*filter(inspect.isclass, EXPORTED), Code, Keywords, Process]
#: Callers get these from a method, so their constructors are not public.
MADE_BY_THE_LIBRARY = {"Array", "Job", "Process", "Table"}


def members(kind):
    """The public methods and properties, but for those that a documented base class has."""
    for base in kind.__mro__:
        if base.__module__.startswith("csacodes") and (base is kind or base not in CLASSES):
            for name, member in vars(base).items():
                member = getattr(member, "__func__", member)
                if not name.startswith("_") and (
                    callable(member) or inspect.isdatadescriptor(member)
                ):
                    yield name, member


def public_names():
    found = {"csacodes": csacodes}
    found |= {each.__name__: each for each in filter(inspect.isfunction, EXPORTED)}
    for kind in CLASSES:
        found[kind.__name__] = kind
        found |= {f"{kind.__name__}.{name}": member for name, member in members(kind)}
    return found


PUBLIC = public_names()
#: What a table leads to. Their methods are pandas' and statsmodels', so a line says enough of each.
OF_TABLES = {kind.__name__: kind for kind in (Column, GroupBy, LazyResult, Fit)}
OF_TABLES |= {f"LazyResult.{name}": member for name, member in members(LazyResult)}


def own_docstring(thing):
    return inspect.cleandoc(thing.__doc__ or "")


def entries(docstring, heading):
    """The names that a section such as "Args" explains."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^    \*{0,2}(\w+): \S", section[1], re.MULTILINE) if section else []


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def attributes(kind):
    """The public fields of a class, and whatever its constructor sets on `self`."""
    names = set(inspect.get_annotations(kind))
    if "__init__" in vars(kind) and not dataclasses.is_dataclass(kind):
        names |= set(re.findall(r"self\.(\w+)(?=[^=\n(]* = )", inspect.getsource(kind.__init__)))
    return {name for name in names if not name.startswith("_")}


def omissions(name, thing):
    docstring = own_docstring(thing)
    if not docstring.split("\n")[0].endswith("."):
        yield "a first line that says what it is"
    is_value = inspect.isdatadescriptor(thing)
    if not is_value and not re.search(r"^Examples:\n(.*\n)*? +>>> ", docstring, re.MULTILINE):
        yield "an example"
    if inspect.isfunction(thing):
        if entries(docstring, "Args") != parameters(thing):
            yield f"Args for exactly {parameters(thing)}"
        returns = inspect.signature(thing).return_annotation not in (None, "None")
        if returns and "\nReturns:\n" not in docstring:
            yield "Returns"
    if inspect.isclass(thing):
        if missing := attributes(thing) - set(entries(docstring, "Attributes")):
            yield f"Attributes for {sorted(missing)}"
        if "__init__" in vars(thing) and name not in MADE_BY_THE_LIBRARY:
            wanted = {each for each in parameters(thing) if not each.startswith("_")}
            explained = entries(docstring, "Args") or entries(docstring, "Attributes")
            if missing := wanted - set(explained):
                yield f"Args for {sorted(missing)}"
    for error in entries(docstring, "Raises"):
        if not hasattr(csacodes, error) and not hasattr(sys.modules["builtins"], error):
            yield f"a real error in place of {error}"


def test_every_public_name_is_documented_in_full():
    assert {"Client.matmul", "Array.sum", "Array.T", "Code.threshold"} <= PUBLIC.keys()
    lacking = {name: list(omissions(name, thing)) for name, thing in PUBLIC.items()}
    assert {name: what for name, what in lacking.items() if what} == {}


def test_an_omission_is_noticed():
    def scale(x, factor) -> int:
        """Scale it.

        Args:
            x: A number.
        """

    assert list(omissions("scale", scale)) == [
        "an example",
        "Args for exactly ['x', 'factor']",
        "Returns",
    ]


@pytest.mark.parametrize("owner", sorted({name.split(".")[0] for name in PUBLIC | OF_TABLES}))
def test_the_examples_run(owner, cluster, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    failures = []
    for name, thing in (PUBLIC | OF_TABLES).items():
        if name.split(".")[0] == owner:
            names = {"np": np, "csacodes": csacodes, "cluster": cluster, "client": client}
            examples = doctest.DocTestParser().get_doctest(own_docstring(thing), names, name, "", 0)
            runner.run(examples, out=failures.append)
    assert not failures, "".join(failures)
    assert runner.tries


def test_help_explains_every_option_of_every_operation():
    options = {option.name for option in dataclasses.fields(Options)}
    assert options == Keywords.__annotations__.keys()
    operations = [
        thing
        for thing in PUBLIC.values()
        if inspect.isfunction(thing) and "options" in parameters(thing)
    ]
    assert {csacodes.Client.matmul, csacodes.Array.compute} <= set(operations)
    for operation in operations:
        shown = pydoc.render_doc(operation, renderer=pydoc.plaintext)
        assert options <= set(re.findall(r"^ +(\w+): \w", shown, re.MULTILINE))


def test_the_library_loads_with_docstrings_stripped():
    code = "import csacodes; assert csacodes.Client.matmul.__doc__ is None"
    subprocess.run([sys.executable, "-OO", "-c", code], check=True)


def test_every_public_class_prints_more_than_its_address():
    for kind in CLASSES:
        assert kind.__repr__ is not object.__repr__, kind


def test_a_client_prints_where_it_connects():
    with csacodes.Client("127.0.0.1:1", source="127.0.0.1:2") as client:
        assert repr(client) == "<Client of 127.0.0.1:1, source 127.0.0.1:2, no TLS>"


@pytest.mark.parametrize("seconds", [-1, float("inf"), float("nan"), 10**400, "60", True])
def test_recovery_must_be_a_finite_time(seconds, client):
    with pytest.raises(csacodes.InvalidInput, match="recovery must be a finite number"):
        client.matmul([1], [1], recovery=seconds)

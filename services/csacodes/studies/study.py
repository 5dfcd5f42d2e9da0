"""A study, and its file. The file comes from an analyst, so nothing in it is trusted."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path

from google.protobuf import json_format

from csacodes.errors import Error, InvalidInput, LimitExceeded, NotFound
from csacodes.files import quote_path
from csacodes.rows.models import ModelRows
from csacodes.rows.steps import FROM_THE_CLIENT, RowStep, in_order
from csacodes.rows.work import RowWork, Sums
from csacodes.source.rules import SELF, Supplier
from csacodes.transport.status import printable
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.tables import StepList, steps_to, sums_from, sums_to

FORMAT = 1
MAX_BYTES = 1 << 22
MAX_OWNERS, MAX_RESULTS, MAX_SUMS, MAX_STEPS = 32, 200, 10_000, 5_000
# Each of a study's sums is checked on the steps that it rests on.
_MOST_STEPS_IN_ALL = 1_000_000


@dataclass(frozen=True)
class Result:
    """A summary, which is some sums, or a model."""

    sums: tuple[Sums, ...] = ()
    model: ModelRows | None = None

    @property
    def released(self) -> list[Sums]:
        """The sums that are the same whenever they are asked for."""
        return self.model.first_pass() if self.model else list(self.sums)

    @property
    def roots(self) -> list[RowStep]:
        if not (model := self.model):
            return [root for each in self.sums for root in each.roots]
        categories = (each for each, _ in model.categories)
        others = filter(None, [model.mask, model.offset])
        return [*model.columns, model.response, *model.factors, *categories, *others]


@dataclass(frozen=True)
class Study:
    """Its pool, its guarantees and its results. Owners enforce only `secure` of the guarantees."""

    owners: tuple[Supplier, ...]
    results: tuple[Result, ...]
    secure: int
    byzantine: int = 0
    stragglers: int | None = None

    def __post_init__(self) -> None:
        if self.secure < 1:
            raise InvalidInput("a study needs secure=1 or more, or each worker would see the sums")
        if not 1 <= len(set(self.owners)) == len(self.owners) <= MAX_OWNERS:
            raise InvalidInput(f"a study has 1 to {MAX_OWNERS} owners' data sets, each once")
        for source, data_set in self.owners:
            named = re.fullmatch(r"[\w.-]{1,200}", source, re.ASCII) and source != SELF
            if not named or not 0 < len(data_set) <= 500 or not data_set.isprintable():
                raise InvalidInput(
                    "an owner has a source's name, and a line of text as its data set"
                )
        if not 1 <= len(self.results) <= MAX_RESULTS:
            raise InvalidInput(f"a study has 1 to {MAX_RESULTS} results")
        if any(bool(each.sums) == bool(each.model) for each in self.results):
            raise InvalidInput("each result of a study is some sums or a model")
        if any(each.verb in FROM_THE_CLIENT for each in self.steps):
            raise InvalidInput("in a study, only a model's own passes take coefficients")
        self._check_size()

    def _check_size(self) -> None:
        too_large = LimitExceeded(
            f"a study has at most {MAX_SUMS:,} sums and {MAX_STEPS:,} steps; propose it in parts"
        )
        if len(self.steps) > MAX_STEPS:
            raise too_large
        sums = steps = 0
        for result in self.results:
            if result.model and not 0 < len(result.model.columns) ** 2 <= 2 * MAX_SUMS:
                raise too_large
            released = result.released
            for each in released:
                sums, steps = sums + each.count, steps + len(in_order(each.roots))
                if sums > MAX_SUMS or steps > _MOST_STEPS_IN_ALL:
                    raise too_large
            RowWork(b"", tuple(released))

    @property
    def steps(self) -> list[RowStep]:
        return in_order(root for each in self.results for root in each.roots)

    @property
    def is_iterated(self) -> bool:
        return any(each.model and each.model.is_iterated for each in self.results)

    @property
    def id(self) -> str:
        """The start of a hash of all that it says."""
        content = json.dumps(json.loads(self.as_text()), sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()[:32]

    def as_text(self) -> str:
        message = pb.Study(
            format=FORMAT, secure=self.secure, byzantine=self.byzantine, stragglers=self.stragglers
        )
        for source, data_set in self.owners:
            message.owners.add(source=source, data_set=data_set)
        places = {each: place for place, each in enumerate(self.steps)}
        message.steps.extend(steps_to(places))
        for each in self.results:
            result = message.results.add(sums=[sums_to(one, places) for one in each.sums])
            if each.model:
                result.model.CopyFrom(_model_to(each.model, places))
        plain = json_format.MessageToDict(message, preserving_proto_field_name=True)
        parts = [
            f'"{name}": [\n  ' + ",\n  ".join(map(json.dumps, value)) + "\n ]"
            if isinstance(value, list)
            else f'"{name}": {value}'
            for name, value in plain.items()
        ]
        return "{\n " + ",\n ".join(parts) + "\n}\n"


def _model_to(model: ModelRows, places: dict[RowStep, int]) -> pb.Study.Model:
    return pb.Study.Model(
        columns=[places[each] for each in model.columns],
        response=places[model.response],
        factors=[places[each] for each in model.factors],
        categories=[places[each] for each, _ in model.categories],
        level_counts=[count for _, count in model.categories],
        mask=places[model.mask] if model.mask else None,
        family=model.family,
        offset=places[model.offset] if model.offset else None,
        cov_type=model.cov_type,
    )


def _model_from(message: pb.Study.Model, steps: StepList) -> ModelRows:
    if len(message.categories) != len(message.level_counts) or len(message.factors) > MAX_STEPS:
        raise InvalidInput("a model has a count of levels for each of its categories")
    return ModelRows(
        columns=steps.at(message.columns),
        response=steps.at([message.response])[0],
        factors=steps.at(message.factors),
        categories=tuple(zip(steps.at(message.categories), message.level_counts, strict=True)),
        mask=steps.optional(message, "mask"),
        family=message.family,
        offset=steps.optional(message, "offset"),
        cov_type=message.cov_type,
    )


def parse_study(text: str | bytes) -> Study:
    if len(text) > MAX_BYTES:
        raise LimitExceeded(f"a study's file has at most {MAX_BYTES} bytes")
    try:
        message = json_format.Parse(text, pb.Study(), max_recursion_depth=8)
    except Exception as error:  # The parser lets some of Python's own errors through.
        problem = printable(str(error).partition("\n")[0], 200)
        raise InvalidInput(f"it is no study that `client.propose` writes: {problem}") from None
    if message.format != FORMAT:
        raise InvalidInput(f"it is not a study of format {FORMAT}; for a later one, upgrade")
    if len(message.results) > MAX_RESULTS:
        raise LimitExceeded(f"a study has at most {MAX_RESULTS} results")
    steps = StepList(message.steps)
    results = tuple(
        Result(
            tuple(sums_from(one, steps) for one in each.sums),
            _model_from(each.model, steps) if each.HasField("model") else None,
        )
        for each in message.results
    )
    owners = tuple(Supplier(each.source, each.data_set) for each in message.owners)
    stragglers = message.stragglers if message.HasField("stragglers") else None
    return Study(owners, results, message.secure, message.byzantine, stragglers)


def read_study(path: Path) -> Study:
    try:
        if not path.is_file():
            raise NotFound("there is no such file")
        with path.open("rb") as file:
            return parse_study(file.read(MAX_BYTES + 1))
    except OSError as error:
        raise InvalidInput(f"{quote_path(path)} cannot be read: {error.strerror}") from None
    except Error as error:
        raise type(error)(f"{quote_path(path)}: {printable(str(error))}") from None

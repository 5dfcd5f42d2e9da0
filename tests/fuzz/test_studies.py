"""Formulas, schemas, a study's tables and its file, and the work on rows that a source is sent."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import csacodes
from csacodes.cli import main
from csacodes.files import ReadOptions
from csacodes.files.records import frame_records, read_records
from csacodes.rows.steps import Verb
from csacodes.rows.telling import table_info
from csacodes.rows.totals import shared_columns, totals
from csacodes.source.rules import Supplier
from csacodes.studies.account import account
from csacodes.studies.approving import Examination
from csacodes.studies.study import Result, Study, parse_study
from csacodes.tables.result import parts_of_study
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.tables import row_work_from
from tests.fuzz.harness import fuzz
from tests.fuzz.mutators import mutate_text
from tests.support import closed_port
from tests.tables.trials import trial

FORMULAS = [
    "outcome ~ age * sex + np.log(dose) - 1",
    "died ~ (age + bmi + ward) ** 2 + C(stage, Treatment(reference=2), levels=[3, 2, 1])",
    "I(bmi > 25) ~ ward / `age` + {dose.clip(1, 2)} + cut(age, [0, 50, np.inf], labels=['a', 'b'])",
    "age ~ I((left - entered).dt.days) + sex.fillna('x'):smoker",
    "age ~ np.where(ward.isin(['a']), 1, bmi)",
]
OF_FORMULAS = (*"~+-*/:|^()[]{}`'\",.=<>&%0", "**", "C(", "I(", "Q(", "np.", "None", "1e999", "sex")
TEXT = """id,sex,age,day,ok,note
1,F,41,31/01/2024,ja,"a, b"
2,M,-999,,nein,
3,F,5.5,01/02/2024,ja,c
"""
SCHEMA = {
    "fields": [
        {
            "name": "sex",
            "categories": ["F", {"value": "M", "label": "m"}],
            "categoriesOrdered": True,
        },
        {"name": "age", "type": "number", "constraints": {"minimum": 0, "unique": True}},
        {
            "name": "day",
            "type": "date",
            "format": "%d/%m/%Y",
            "constraints": {"maximum": "2030-01-01"},
        },
        {"name": "ok", "type": "boolean", "trueValues": ["ja"], "falseValues": ["nein"]},
        {"name": "note", "type": "string", "constraints": {"maxLength": 9, "pattern": "[a-c, ]+"}},
    ],
    "missingValues": ["-999"],
    "primaryKey": ["id"],
}
VALUES = [
    None,
    True,
    -1,
    1e308,
    10**400,
    "",
    "%",
    "\0",
    "\ud800",
    "age",
    "integer",
    [],
    [[]],
    {},
    [1, "1"],
]


def test_formulas():
    with csacodes.Client(f"127.0.0.1:{closed_port()}") as client:
        table = client.table(trial(np.random.default_rng(1), 60))
        csacodes.ols(FORMULAS[0], table).compute()

        def check(text):
            model = csacodes.ols(text, table)
            assert all(line.isprintable() for line in model.explain().splitlines())
            assert np.isfinite(client.submit("compute", model).result()[0].params).all()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *arguments, **options: None)
            fuzz(400, lambda c: mutate_text(c, c.choice(FORMULAS), OF_FORMULAS), check)


def with_one_change(chance, value, values=VALUES):
    if not value or not isinstance(value, dict | list) or chance.random() < 0.15:
        return chance.choice(values)
    changed = value.copy()
    place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance.random() < 0.2:
        del changed[place]
    else:
        changed[place] = with_one_change(chance, value[place], values)
    return changed


def check_reading(path):
    records = read_records(path, ReadOptions())
    table_info(records, True, b"", "", records.columns)
    assert all(len(e.values) == records.rows or e.fault for e in records.columns.values())


def test_schemas(tmp_path):
    (tmp_path / "t.csv").write_text(TEXT)

    def make(chance):
        if chance.random() < 0.3:
            return mutate_text(chance, json.dumps(SCHEMA), ("NaN", "[" * 2000, "\\u0000"))
        return json.dumps(with_one_change(chance, SCHEMA))

    def check(text):
        (tmp_path / "t.schema.json").write_text(text, errors="replace")
        check_reading(tmp_path / "t.csv")

    fuzz(500, make, check)


def test_text_files(tmp_path):
    def check(text):
        Path(tmp_path, "t.csv").write_text(text, errors="replace")
        check_reading(tmp_path / "t.csv")

    words = (*',;\t"\n#. ', "\n\n", "NA", "1e999", "Total", "2024", "2024-01-01", ",,,", "sep=")
    fuzz(400, lambda chance: mutate_text(chance, TEXT, words), check)


def test_study_files(tmp_path):
    frame = trial(np.random.default_rng(1), 40, gaps=0)
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert main(["schema", str(tmp_path / "t.csv")]) == 0
    with csacodes.Client(f"127.0.0.1:{closed_port()}") as client:
        t = client.table(frame)
        adults = t[(t["entered"] > "2020-02-01") & t["ward"].isin(["north"])]
        lazy = [
            adults.groupby([t["age"].cut([0, 50, 99]), "sex"])["bmi"].std(),
            csacodes.ols("outcome ~ sex * age", t, cov_type="HC3"),
            csacodes.glm("visits ~ stage", t, "poisson", offset="np.log(years)"),
        ]
        parts = map(parts_of_study, lazy)
        results = tuple(Result(() if model else tuple(sums), model) for _, sums, model in parts)
    text = Study((Supplier("a", "t"), Supplier("b", "t")), results, 1).as_text()

    def make(chance):
        if chance.random() < 0.3:
            return mutate_text(chance, text, ('"NaN"', "\\u001b", "4294967295", "-1", "[" * 2000))
        return json.dumps(with_one_change(chance, json.loads(text), [*VALUES, *range(12), "\x1b"]))

    def check(text):
        try:
            study = parse_study(text.encode(errors="replace"))
            assert parse_study(study.as_text()).id == study.id
            assert all(
                line.isprintable() for line in account(study, ["t"], ["entered"]).split("\n")
            )
            examination = Examination(study, tmp_path, "t", ReadOptions(), ())
            examination.check(min_cell=1)
            examination.check(min_cell=5)
        except csacodes.PermissionDenied as refusal:
            assert str(refusal).isprintable()  # noqa: PT017

    fuzz(500, make, check)


def test_work_on_rows():
    records = frame_records(trial(np.random.default_rng(1), 30), "a frame")
    numbers = [0.0, 1.0, -2.5, 1e308, 5e-324, math.nan, math.inf]

    def make(chance):
        def places(count):
            return [
                chance.randrange(len(work.steps) + (chance.random() < 0.02)) for _ in range(count)
            ]

        work = pb.RowWork()
        work.steps.add(
            verb="column", column=chance.choice(["age", "bmi", "left"] * 3 + ["sex", "no"])
        )
        work.steps.add(verb="level", column="sex", levels=["F", "M"])
        work.steps.add(verb="constant", numbers=[chance.choice(numbers)])
        for verb in chance.choices(list(Verb)[4:], k=chance.randrange(3)):
            count = chance.choice([0] * 8 + [1, 2])
            inputs = places(chance.choice([1, 1, 2, 2, 3]))
            work.steps.add(verb=verb, inputs=inputs, numbers=chance.choices(numbers, k=count))
        if chance.random() < 0.2:
            work.shared.extend(places(2))
            return work
        groups = places(chance.randrange(2))
        sizes = [chance.choice([0, 2, 2, 100, 2**32 - 1]) for _ in groups]
        pairs = chance.choices([-1, 0, 1] * 9 + [2, -2], k=4)
        sums = work.sums.add(columns=places(2), groups=groups, group_sizes=sizes, pairs=pairs)
        if chance.random() < 0.5:
            [sums.mask] = places(1)
        return work

    def check(message):
        work = row_work_from(message)
        (totals if work.sums else shared_columns)(records, work, True)

    fuzz(1500, make, check)

"""The timeline picture, and how pictures are saved."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from csacodes import CSA, InvalidInput
from csacodes.reporting.figures import check_picture
from csacodes.reporting.report import Report
from csacodes.reporting.timeline import Span

PHASES = ("upload", "compute", "download")


def report_of(ids):
    """The first lies, the second is late, and the last was never reached."""
    spans = [Span(id, phase, i, i + 1) for id in ids[:-1] for i, phase in enumerate(PHASES)]
    return Report(
        operation="matmul",
        code=CSA(1, 2),
        used=ids[2:-1],
        liars=ids[:1],
        stragglers=[ids[1], ids[-1]],
        timeline=spans,
    )


def rows(figure):
    (axes,) = figure.axes
    return [
        (a.get_text(), b.get_text())
        for a, b in zip(axes.get_yticklabels(), axes.texts, strict=True)
    ]


def test_every_worker_has_a_row_with_its_verdict_in_natural_order():
    figure = report_of(["w10", "w2", "w1", "w3"]).plot()
    assert rows(figure) == [("w1", "used"), ("w2", "late"), ("w3", "late"), ("w10", "lying")]


def test_each_span_is_a_bar_in_its_workers_row():
    spans = [Span("b", "upload", 0, 1), Span("a", "compute", 1, 3), Span("b", "upload", 4, 5)]
    figure = Report(used=["a", "b"], stragglers=["b"], timeline=spans).plot()
    bars = [
        ("ab"[round((box.y0 + box.y1) / 2)], bars.get_label(), box.x0, box.x1)
        for bars in figure.axes[0].collections
        for box in (path.get_extents() for path in bars.get_paths())
    ]
    assert sorted(bars) == sorted(spans)
    assert rows(figure) == [("a", "used"), ("b", "used, then late")]


@pytest.mark.parametrize("count", [9, 64])
def test_labels_neither_overlap_nor_leave_the_picture(count):
    figure = report_of([f"worker-{i}" for i in range(count)]).plot()
    figure.draw_without_rendering()
    for texts in (figure.axes[0].get_yticklabels(), figure.axes[0].texts):
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) == count
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))
        assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)


def test_thousands_of_workers_fit_one_picture_that_still_names_the_liar():
    figure = report_of([f"w{i}" for i in (1501, *range(1501), *range(1502, 3000))]).plot()
    assert figure.get_figheight() < 40
    assert ("w1501", "lying") in rows(figure)


def test_worker_ids_are_plain_text(tmp_path):
    ids = [r"$\broken{$", "$x^2$", "x" * 500, "_under"]
    figure = report_of(ids).plot(tmp_path / "t.png")
    assert [id for id, _ in rows(figure)] == [*ids[:2], "_under", "x" * 15 + "…" + "x" * 16]
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "start"), [("t.PNG", b"\x89PNG"), ("t.pdf", b"%PDF")])
def test_an_empty_report_is_saved_in_the_format_of_the_extension(name, start, tmp_path):
    assert Report().plot(tmp_path / name).get_suptitle() == "No worker was needed"
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [start]


def test_a_notebook_can_show_the_figure():
    assert Report().plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("t.docx", "extension must be one of .png"),
        ("t", "extension must be one of .png"),
        ("missing/t.png", "folder does not exist"),
        ("folder.png", "not a regular file"),
        ("t\0.png", "not a valid file name"),
        ("t" * 300 + ".png", "cannot write the picture"),
    ],
    ids=lambda text: ascii(text[:16]),
)
def test_a_bad_path_is_refused_early(name, message, tmp_path):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InvalidInput, match=message):
        check_picture(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.png"]


def test_an_unwritable_folder_is_refused_early(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    # Permission bits do not bind root.
    monkeypatch.setattr("os.mkdir", refuse)
    with pytest.raises(InvalidInput, match="Permission denied; choose another place"):
        check_picture(tmp_path / "t.png")


def test_a_full_disk_leaves_the_old_picture_whole(tmp_path, monkeypatch):
    def fill(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "t.png").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(InvalidInput, match="No space left"):
        Report().plot(tmp_path / "t.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InvalidInput, match=r"pip install 'csacodes\[plot\]'"):
        Report().plot()


def test_matplotlib_is_imported_late_and_pyplot_never():
    script = (
        "import sys; from csacodes.reporting.report import Report;"
        "print('matplotlib' in sys.modules); Report().plot();"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\nFalse\n"

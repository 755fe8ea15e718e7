"""The resumable interface and its wiring, on steps that do next to nothing."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import nipype
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.files import write_text
from bmcr_app.workflows.engine import (
    Archived,
    Cost,
    File,
    Flow,
    Inputs,
    ManyFiles,
    PerSection,
    Results,
    ResumableInterface,
    SectionInputs,
    SectionInterface,
    Value,
    Workspace,
    records,
    stored,
)
from bmcr_app.workflows.engine.reasons import explain
from bmcr_app.workflows.engine.walk import walk
from support.app import stamps_of
from support.steps import run_in_order


@dataclass(frozen=True)
class Style:
    repeats: int = 1


@dataclass(frozen=True)
class Page:
    file: Path
    grid: Grid


class Repeat(SectionInterface):
    title = "Repeating"

    class input_spec(SectionInputs):
        raw = PerSection(ManyFiles | Archived)
        style = Value(Style)

    class output_spec(Results):
        pages = PerSection(Page)

    def make(self, inputs, record):
        write_text(path := record.own_file(".txt"), Path(inputs.raw.paths[0]).read_text() * inputs.style.repeats)
        record.keep(path)
        return {"pages": Page(path, Grid((1, 2, 3), np.eye(4))), "warnings": ["repeated"]}


class Bind(ResumableInterface):
    title = "Binding"

    class input_spec(Inputs):
        pages = Value(dict[int, Page])
        cover = File()

    class output_spec(Results):
        book = File()

    def make(self, inputs, record):
        text = "".join(path.read_text() for path in (inputs.cover, *(page.file for page in inputs.pages.values())))
        if "!" in text:
            raise ValueError("no shouting")
        write_text(path := self.workspace.output_dir / f"{len(text)}.txt", text)
        record.keep(path)
        return {"book": path}


def init_book_wf(top, style=None, dropped=()):
    workspace = Workspace(top / "raw", top / "out", top / "work")
    outer, first, second = (Flow(name, workspace, top / "out/.records") for name in ("book", "repeating", "binding"))
    files = {number: top / f"raw/{number}" for number in (1, 2, 3)}
    raw = {number: ManyFiles([path]) if path.exists() else Archived() for number, path in files.items()}
    pages = first.add_batches(Repeat, "repeat", Cost(2.5), sections=list(raw), raw=raw, style=style or Style()).pages
    pages = outer.nest(first.finish(pages=pages)).pages
    book = second.add(Bind, "bind", pages=pages, cover=pages[1].pick("file")).book
    outer.drop(*dropped)
    workflow = outer.finish(book=outer.nest(second.finish(book=book)).book)
    workflow.base_dir = str(top / "work")
    return workflow


def why(top, **options):
    before = stamps_of(top)
    lines = explain(walk(init_book_wf(top, **options), ""))
    assert stamps_of(top) == before
    return lines


def books(top):
    return [path.read_text() for path in top.glob("out/*.txt")]


@pytest.fixture
def top(tmp_path):
    for number, text in enumerate("abc", 1):
        write_text(tmp_path / f"study/raw/{number}", text)
    assert why(tmp_path / "study") == ["Nothing has been done yet."]
    run_in_order(init_book_wf(tmp_path / "study"))
    assert (books(tmp_path / "study"), why(tmp_path / "study")) == (["aabc"], [])
    return tmp_path / "study"


def test_the_walk_says_what_is_outdated_and_why(top, monkeypatch):
    assert why(top, style=Style(2)) == [
        "To redo: Repeating (section 1–3), because repeats changed from 1 to 2.",
        "Then, as far as their inputs change: Binding.",
    ]
    (top / "out/4.txt").unlink()
    assert why(top) == ["To redo: Binding, because 4.txt is gone."]
    write_text(top / "raw/2", "x")
    assert why(top)[0] == "To redo: Repeating (section 2), because its input 'raw' changed."
    monkeypatch.setattr(Repeat, "version", 2)
    assert "its method changed with an upgrade" in why(top)[0]


def test_a_step_that_gives_the_same_again_leaves_the_later_ones_alone(top, monkeypatch):
    before = (top / "out/4.txt").stat().st_mtime_ns
    monkeypatch.setattr(Repeat, "version", 2)
    run_in_order(init_book_wf(top))
    assert (top / "out/4.txt").stat().st_mtime_ns == before


def test_an_output_goes_only_once_its_replacement_exists(top):
    write_text(top / "raw/3", "c!")
    with pytest.raises(ValueError, match="shouting"):
        run_in_order(init_book_wf(top))
    assert books(top) == ["aabc"]
    write_text(top / "raw/3", "cd")
    run_in_order(init_book_wf(top))
    assert books(top) == ["aabcd"]


def test_a_copy_is_read_once_and_then_known_by_its_new_times(top, monkeypatch):
    copied = shutil.copytree(top, top.with_name("copy"), copy_function=shutil.copyfile)
    shutil.rmtree(top)
    monkeypatch.setattr(records, "_WORTH_NOTING_BYTES", 0)
    assert why(copied) == []
    for renew in walk(init_book_wf(copied), "").renewals:
        renew()
    assert walk(init_book_wf(copied), "").renewals == []
    time = (copied / "raw/1").stat().st_mtime_ns
    (copied / "raw/1").write_text("z")
    os.utime(copied / "raw/1", ns=(time + 1, time + 1))
    assert "(section 1)" in why(copied)[0]


def test_results_of_archived_inputs_are_kept_and_a_change_that_cannot_apply_is_told(top):
    archive = (top / "raw/2").rename(top / "archive")
    assert why(top) == []
    results = run_in_order(init_book_wf(top, Style(2)))
    assert books(top) == ["aaaabcc"]
    assert any("raw data is archived" in text for found in results.values() for text in found.get("warnings", ()))
    (top / "out/.records/repeat/00002.txt").unlink()
    with pytest.raises(MissingInputError, match="section 2"):
        run_in_order(init_book_wf(top, Style(2)))
    archive.rename(top / "raw/2")
    run_in_order(init_book_wf(top, Style(2)))
    assert books(top) == ["aaaabbcc"]


def test_a_step_that_no_longer_exists_is_removed_without_what_another_has_taken_over(top):
    old = records.Record(top / "out/.records/old.json")
    write_text(top / "out/old.txt", "old")
    old.keep(top / "out/old.txt", top / "out/4.txt")
    old.save(1, {}, {})
    assert "no longer apply" in why(top, dropped=["old"])[0]
    run_in_order(init_book_wf(top, dropped=["old"]))
    assert (books(top), why(top, dropped=["old"])) == (["aabc"], [])


def test_nipype_runs_the_graph_and_its_data_sink_takes_an_output(top):
    shutil.rmtree(top / "out")
    workflow, sink = init_book_wf(top), nipype.Node(nipype.DataSink(base_directory=str(top / "sink")), "sink")
    workflow.connect(workflow.get_node("outputnode"), "book", sink, "books")
    workflow.run("Linear")
    assert (top / "sink/books/4.txt").read_text() == "aabc"


def test_mistakes_in_a_step_or_its_wiring_show_at_once(tmp_path):
    flow = Flow("wrong", Workspace(tmp_path, tmp_path, tmp_path), tmp_path)
    with pytest.raises(TypeError, match="needs its input cover"):
        flow.add(Bind, "bind", pages={})
    with pytest.raises(TypeError, match="no input lid"):
        flow.add(Bind, "bind", pages={}, cover=tmp_path, lid=1)
    with pytest.raises(TypeError, match="engine's File"):

        class ByName(ResumableInterface):
            class input_spec(Inputs):
                files = nipype.interfaces.base.traits.List(nipype.interfaces.base.File)


_LEAVES = st.none() | st.integers() | st.floats(allow_nan=False) | st.text() | st.sampled_from(["$path", Path("/a/b")])
_VALUES = st.recursive(
    _LEAVES | st.builds(Style, st.integers()),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(_LEAVES, inner),
    max_leaves=8,
)


@given(_VALUES)
def test_results_come_back_as_they_were_stored(value):
    assert stored.decode(stored.encode(value, Path("/a/c")), Style, Path("/a/c")) == value

import json

import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.io.tables.label_tables import read_label_table
from bmcr_app.io.tables.ontologies import write_ontology
from support import public_data
from support.ontology import ACRONYMS, LINEAGES, SUMMARY, flat, nested, saved


def as_a_query_replies():
    rows = [
        {**row, "rgb_triplet": None, "color_hex_triplet": f"19D{row['id'] % 256:02x}"}
        | {"structure_id_path": "/" + "".join(f"{step}/" for step in row["structure_id_path"])}
        for row in flat()
    ]
    return {"success": True, "msg": rows[::-1]}


@pytest.mark.parametrize("content", [flat(), nested(), [nested()], {"msg": [nested()]}, as_a_query_replies()])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_form_gives_one_ontology(tmp_path, content, encoding):
    (tmp_path / "a.JSON").write_text(json.dumps(content, indent=1), encoding=encoding, newline="\r\n")
    table = read_label_table(tmp_path / "a.JSON")
    assert (table.abbreviations, table.lineages) == (ACRONYMS, LINEAGES)
    assert (table.names[614454277], table.colours[614454277]) == ("Su3, in full", "#019d05")
    write_ontology(tmp_path / "b.json", table)
    again = read_label_table(tmp_path / "b.json")
    assert (again.names, again.colours, again.lineages) == (table.names, table.colours, table.lineages)


def test_a_region_belongs_to_the_smallest_summary_structure_that_holds_it(tmp_path):
    structures = flat()
    table = read_label_table(saved(tmp_path / "a.json", structures))
    assert table.coarser.names.keys() == SUMMARY
    assert (table.parents[320], table.parents[312782587], table.parents[614454277]) == (985, 312782574, 614454277)
    assert not {81, 315, 997} & table.parents.keys()
    structures[1]["structure_set_ids"] = structures[2]["structure_set_ids"]
    assert read_label_table(saved(tmp_path / "a.json", structures)).parents[320] == 985


def test_allens_files_that_mark_no_summary_structures_get_the_published_ones(tmp_path):
    folder = public_data("allen-ccf")
    marked = read_label_table(folder / "structures.json")
    assert len(marked.coarser.names) == 316
    graph = read_label_table(folder / "structure_graph_1.json")
    assert (graph.lineages, graph.parents) == (marked.lineages, marked.parents)
    packaged = public_data("lab-formats") / "brainglobe" / "structures.json"
    assert read_label_table(packaged).coarser.abbreviations == marked.coarser.abbreviations
    other = [{**row, "acronym": row["acronym"].replace("MOp", "M1")} for row in json.loads(packaged.read_text())]
    assert read_label_table(saved(tmp_path / "other.json", other)).coarser is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"success": False, "msg": "Data Access error"}, "is not an ontology"),
        ({"1": "Cortex"}, "is not an ontology"),
        ([], "names no regions"),
        ([{"id": 1.5, "name": "A"}], "has the id 1.5"),
        ([{"id": 1, "name": "A"}, {"id": 1, "name": "B"}], "in two ways"),
        ([{"id": 1, "name": "A", "rgb_triplet": [0, 0, 300]}], "has the colour"),
        ([{"id": i, "name": "A", "parent_structure_id": 3 - i} for i in (1, 2)], "its own ancestor"),
    ],
)
def test_what_is_no_ontology_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        read_label_table(saved(tmp_path / "a.json", content))

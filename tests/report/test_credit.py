from bmcr_app.cortex.files.store import FlatmapFiles, cortex_path, made_from
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import write_sidecar, write_text
from bmcr_app.report.credit import template_credit
from bmcr_app.spaces.inheritance import inherited_contents
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY
from bmcr_app.workflows.credit import credit_for
from support.app import bmcr, save_nifti
from support.slabs import FINE, GRID, install_slabs

RELEASED_MBM = {"Name": "Marmoset Brain Mapping V3", "License": "CC BY-NC-SA 4.0", "Authors": ["Liu C, et al."]}


def test_a_copy_of_mbm_from_the_first_release_is_cited_as_its_licence_asks_and_so_is_its_heir(tmp_path):
    contents = TemplateContents(atlases={"Paxinos": FINE, "MBMwm": FINE}, description=RELEASED_MBM)
    mbm = install(tmp_path, "Renamed", contents)[0]
    credit = template_credit(mbm)
    assert credit.text == (
        "The template Renamed is Marmoset Brain Mapping V3 (Liu 2021). Its atlases are MBMwm (Liu 2020); "
        "Paxinos (Liu 2018; Paxinos 2012). Its licence: CC BY-NC-SA 4.0."
    )
    assert "https://marmosetbrainmapping.org" in " ".join(credit.references)

    study = install(tmp_path, "Study", TemplateContents({"2PE": FINE.labels}, description={"Midline": 1}))[0]
    write_link(mbm, study, IDENTITY, {})
    study = install(tmp_path, "Study", inherited_contents(study, [mbm]))[0]
    assert set(template_credit(study).references) == set(credit.references)


def test_a_citation_goes_to_the_template_or_to_the_atlas_that_is_added_and_leaves_with_it(tmp_path):
    file = save_nifti(tmp_path / "labels.nii", FINE.labels.data, GRID.affine)

    def credit_after(*words):
        bmcr("template", "import", "Own", *words, "--midline", 1, "--templates-dir", tmp_path)
        return template_credit(TemplateLibrary.of(tmp_path).get("Own"))

    credit_after("--image", f"T2w={file}", "--citation", "Ōta K (1999). A brain.", "--citation", "https://a.b/2020")
    credit = credit_after("--atlas", f"A={file}", "--citation", "Roe R, Doe D. Areas. 2004")
    assert credit.text == "The template Own was imported from files (Ōta 1999). Its atlas is A (Roe 2004)."
    assert len(credit.references) == 3
    assert credit_after("--atlas", f"A={file}").references == credit.references[:2]


def test_flatmaps_are_described_as_they_were_made_if_a_subject_is_on_them(tmp_path):
    template = install_slabs(tmp_path)
    files = FlatmapFiles(template, "L")
    for path in (files.forward, files.inverse, cortex_path(template, "depth")):
        write_text(path, "only its record is read")
    made = {"Source": "lh.surf.gii", "Parameters": {"size": [60, 70, 8], "layering": "equivolume"}}
    write_sidecar(files.forward, {**made, "MadeFrom": made_from(template)})
    write_text(Output.FLATMAP.path(Names(tmp_path, {"sub": "02", "sample": "a"}), hemi="L", space="Box", desc="a"), "")

    assert len(credit_for(tmp_path, ["01"], [template], after=None)) == 1
    _, flat = credit_for(tmp_path, ["01", "02"], [template, template], after=None)
    for words in ("Laplace", "follows lh.surf.gii", "60 × 70 columns and 8 layers of equal volume"):
        assert words in flat.text
    assert flat.references[0].startswith("Jones")

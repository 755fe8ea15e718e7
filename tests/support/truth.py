"""Score a run on a simulated subject against the simulator's truth."""

import json

import numpy as np

from support.app import bmcr, centre_of, micr, points_of, rows_of, voxels


def score(bids, out, subject, space, atlas):
    truth = bids / "derivatives" / "truth"
    facts = json.loads(micr(truth, "truth.json", subject).read_text())
    ours, theirs = (voxels(micr(top, f"space-{space}_desc-tracer_density.nii.gz", subject)) for top in (out, truth))
    centre = centre_of(micr(out, f"space-{space}_desc-injection_mask.nii.gz", subject))
    regions = rows_of(micr(out, f"space-{space}_atlas-{atlas}_desc-tracer_connectivity.tsv", subject))
    injected = max(regions, key=lambda row: float(row["injection_overlap"].replace("n/a", "0")))
    landmarks, carried = micr(truth, f"to-{space}_landmarks.tsv", subject), out.parent / "carried.tsv"
    xfm = out / f"sub-{subject}/xfm/sub-{subject}_sample-brain_from-2PE_to-{space}_mode-image_xfm.h5"
    bmcr("transform", landmarks, carried, "--xfm", xfm)
    errors = points_of(carried) - points_of(landmarks, ("template_x", "template_y", "template_z"))
    return {
        "centre_error_mm": float(np.linalg.norm(centre - facts["InjectionCentre"])),
        "right_area": int(injected["index"]) == facts["AreaIndex"],
        "right_hemisphere": injected["hemisphere"] == facts["Hemisphere"],
        "density_correlation": float(np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]),
        "tracer_volume_ratio": float(ours.sum() / theirs.sum()),
        "median_warp_error_mm": float(np.median(np.linalg.norm(errors, axis=1))),
    }

"""The papers that methods texts cite."""

BMCR = (
    "Skibbe H, et al. (2023). The Brain/MINDS Marmoset Connectivity Resource: an open-access platform for "
    "cellular-level tracing and tractography in the primate brain. PLoS Biology 21(6): e3002158."
)
MARMONET = (
    "Skibbe H, et al. (2019). MarmoNet: a pipeline for automated projection mapping of the common marmoset brain "
    "from whole-brain serial two-photon tomography. arXiv."
)
LIU = (
    "Liu C, et al. (2018). A digital 3D atlas of the marmoset brain based on multi-modal MRI. NeuroImage 169: 106–116."
)
MRTRIX = (
    "Tournier JD, et al. (2019). MRtrix3: a fast, flexible and open software framework for medical image processing "
    "and visualisation. NeuroImage 202: 116137."
)

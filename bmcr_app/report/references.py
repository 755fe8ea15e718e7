"""The papers that methods texts cite."""

BMCR = (
    "Skibbe H, et al. (2023). The Brain/MINDS Marmoset Connectivity Resource: an open-access platform for "
    "cellular-level tracing and tractography in the primate brain. PLoS Biology 21(6): e3002158."
)
MARMONET = (
    "Skibbe H, et al. (2019). MarmoNet: a pipeline for automated projection mapping of the common marmoset brain "
    "from whole-brain serial two-photon tomography. arXiv."
)
JONES = (
    "Jones SE, Buchbinder BR, Aharon I (2000). Three-dimensional mapping of cortical thickness using Laplace's "
    "equation. Human Brain Mapping 11: 12–32."
)
LIU = (
    "Liu C, et al. (2018). A digital 3D atlas of the marmoset brain based on multi-modal MRI. NeuroImage 169: 106–116."
)
MAJKA = (
    "Majka P, et al. (2016). Towards a comprehensive atlas of cortical connections in a primate brain: mapping tracer "
    "injection studies of the common marmoset into a reference digital template. Journal of Comparative Neurology. "
    "doi:10.1002/cne.24023."
)
MRTRIX = (
    "Tournier JD, et al. (2019). MRtrix3: a fast, flexible and open software framework for medical image processing "
    "and visualisation. NeuroImage 202: 116137."
)
ABERCROMBIE = (
    "Abercrombie M (1946). Estimation of nuclear population from microtome sections. The Anatomical Record 94: 239–247."
)

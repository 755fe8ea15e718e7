# `make docs` builds the manual into build/manual. The site opens from a disk, and loads nothing from the network.
site_name: bmcr-app
site_dir: build/manual
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
plugins: [search, offline]
hooks: [docs/site/hooks.py]
extra_css: [site/manual.css]
extra:
  polyfills: [site/iframe-worker.js]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors that GitHub gives

# docs/index.md lists the same pages, for readers on GitHub.
nav:
  - Home: index.md
  - Tutorials:
      - A first marmoset: tutorials/first-marmoset.md
      - A mouse brain: tutorials/mouse.md
      - Correcting a brain: tutorials/correcting-a-brain.md
      - Comparing groups: tutorials/comparing-groups.md
      - Results in a notebook: tutorials/notebook.md
  - How-to guides:
      - Running:
          - Installing: how-to/install.md
          - Importing images: how-to/importing.md
          - Resuming and rerunning: how-to/rerunning.md
          - Clusters: how-to/cluster.md
          - GPUs: how-to/gpu.md
          - Symptoms and their fixes: how-to/troubleshooting.md
      - Tracers and cells:
          - Several tracers and sites: how-to/tracers.md
          - Counting cells: how-to/cells.md
          - Segmenting any image: networks.md
          - Training a network: how-to/training.md
          - Published tracer maps: how-to/published.md
      - Viewing and checking:
          - The reports: how-to/reports.md
          - The Explorer: how-to/explorer.md
          - Corrections: how-to/corrections.md
          - Validation: how-to/validation.md
          - Figures: how-to/figures.md
      - Templates and atlases:
          - Templates: how-to/spaces.md
          - Atlases: how-to/atlases.md
          - Registering and transforming: how-to/registration.md
          - Flatmaps: how-to/flatmaps.md
          - Making an atlas: how-to/parcellation.md
      - Histology:
          - Mounted sections: how-to/histology.md
          - Retrograde cells: how-to/retrograde.md
          - The Marmoset Brain Connectivity Atlas: how-to/mbca.md
      - MRI:
          - Diffusion MRI and connectomes: how-to/diffusion.md
          - Functional MRI: how-to/fmri.md
      - Groups:
          - Comparing brains: how-to/group.md
          - Testing groups of animals: how-to/contrasts.md
      - Programming:
          - Working in Python: how-to/python.md
          - Extending the pipeline: how-to/extending.md
  - Reference:
      - Glossary: glossary.md
      - Commands and settings: reference.md
      - Python API: reference/python.md
      - Input data: reference/inputs.md
      - Output files: reference/outputs.md
      - Annotation files: reference/annotations.md
      - Retrograde cells: reference/retrograde.md
      - Group outputs: reference/group.md
      - Template folders: reference/spaces.md
      - The Explorer's layers, links and server: reference/explorer.md
      - Public data: reference/public-data.md
      - Architecture: reference/architecture.md
  - Methods:
      - Overview:
          - Benchmarks: methods/benchmarks.md
          - The four source papers: methods/papers.md
      - Two-photon data:
          - Two-photon processing: methods/two-photon.md
          - Axon length and sensitivity: methods/axons.md
          - Unmixing and multiple sites: methods/tracers.md
          - Cell detection: methods/cells.md
          - The networks: methods/networks.md
          - Model card: methods/model-card.md
          - Imported maps: methods/published.md
      - Anatomy:
          - Registration: methods/registration.md
          - Templates and structural MRI: methods/spaces.md
          - Cortical depth and flattening: methods/flatmaps.md
          - Patches and layers: methods/patches.md
          - Mounted sections: methods/histology.md
          - Parcellation: methods/parcellation.md
      - MRI:
          - Diffusion MRI: methods/diffusion.md
          - Functional MRI: methods/fmri.md
      - Groups:
          - Similarity and reciprocity: methods/group.md
          - Contrasts: methods/contrasts.md
          - A connectome from tracers: methods/tracer-connectome.md
      - Viewing:
          - How the Explorer draws: methods/explorer.md

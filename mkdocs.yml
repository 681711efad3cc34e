site_name: jaxlattice
site_description: Estimation, simulation and prediction for data on regular grids, in JAX
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [CONTRIBUTING.md, notebooks]
use_directory_urls: false

theme:
  name: material
  font: false # the system's fonts, so that no page needs a network
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

plugins:
  - search:
      separator: '[\s\-_.,:=()"/]+' # so that "whittle" finds jl.modified_whittle

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

nav:
  - Introduction: index.md
  - Tutorials: [first-study.md, new-spectrum.md, derivatives.md]
  - Models: [models.md, own-models.md, variables.md, nonparametric.md]
  - Estimation: [likelihood.md, trends.md, trials.md, estimators.md, search.md]
  - Inference: [intervals.md, hypotheses.md, checking.md]
  - Prediction: [filling.md, prediction.md, forecasting.md]
  - Simulation: [simulation.md, sweeps.md, own-estimators.md, monte-carlo.md, devices.md]
  - Data: [labels.md, files.md, command-line.md, large-fields.md]
  - Reference:
      - methods.md
      - api.md
      - statuses.md
      - accuracy.md
      - performance.md
      - departures.md
      - data.md
  - Notebooks:
      - notebooks/1-tour.md
      - notebooks/2-a-new-spectrum.md
      - notebooks/3-monte-carlo.md
      - notebooks/4-derivatives.md
      - notebooks/5-filling-gaps.md
      - notebooks/6-the-papers.md
      - notebooks/7-case-studies.md
      - notebooks/8-a-likelihood-to-call.md
      - notebooks/9-several-variables.md
  - Development: [architecture.md, contributing.md]

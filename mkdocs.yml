site_name: bidsbayes
site_description: A BIDS App for Bayesian analysis of fMRI
use_directory_urls: false  # so that the pages also open from a folder, without a server

theme:
  name: readthedocs
  highlightjs: false  # it would load from a CDN; Pygments colours the code at build time
  navigation_depth: 2

extra_css: [site.css]

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Usage: usage.md
      - The report: report.md
      - Choosing settings: choosing.md
      - Recipes: recipes.md
      - Troubleshooting: troubleshooting.md
      - From other tools: migrating.md
      - Upgrading: upgrading.md
      - Containers and clusters: clusters.md
  - Methods:
      - The GLM: glm.md
      - Choosing a prior: priors.md
      - Are the probabilities true?: calibration.md
      - The group level: group.md
      - Evidence: evidence.md
      - Physiological noise: physiology.md
      - Residual diagnostics: diagnostics.md
      - Response shapes: hrf.md
      - Periodic designs: periodic.md
      - Components: components.md
      - Delays: delays.md
  - Reference:
      - Inputs: inputs.md
      - Surfaces: surfaces.md
      - Settings: settings.md
      - Outputs: outputs.md
      - The Python API: api.md
      - API reference: reference.md
      - Benchmarks: benchmarks.md
      - References: references.md
      - Architecture and contributing: architecture.md

# Read by Zensical. Build with scripts/manual.
site_name: jaxgarch
site_description: GARCH models in JAX, with intervals that allow for heavy tails
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [styles/formulas.css]

nav:
  - Start:
      - Overview: index.md
      - Analysts: start/analyst.md
      - Researchers: start/researcher.md
      - JAX users: start/jax.md
      - concepts.md
  - Guides:
      - guide/files.md
      - guide/books.md
      - guide/command-line.md
      - guide/large-jobs.md
      - gpu.md
      - guide/extending.md
      - guide/migrating.md
  - Methods:
      - methods/models.md
      - methods/intervals.md
      - methods/regions.md
      - methods/tests.md
      - methods/risk.md
      - methods/portfolios.md
  - Evidence:
      - evidence/risk.md
      - evidence/coverage.md
      - evidence/speed.md
      - evidence/tables.md
      - Reproductions:
          - Overview: reproductions.md
          - Csáji: reproductions/csaji.md
          - Luger: reproductions/luger.md
          - Varga and Zempléni: reproductions/varga.md
          - Slides on the bootstrap: reproductions/slides.md
  - Reference:
      - API:
          - Overview and limits: api.md
          - api/models.md
          - api/fitting.md
          - api/inference.md
          - api/risk.md
          - api/portfolios.md
          - api/files.md
          - api/studies.md
          - api/core.md
      - reference/formats.md
      - upgrading.md
      - architecture.md

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - mathml

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            extensions: [api_entries]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

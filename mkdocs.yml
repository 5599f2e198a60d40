# Read by Zensical. Build with scripts/manual.
site_name: jaxgarch
site_description: GARCH models in JAX, with intervals that hold in finite samples
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [styles/formulas.css]

nav:
  - Tutorial: index.md
  - Guide:
      - assessing.md
      - books.md
      - report.md
      - intervals.md
      - command-line.md
      - files.md
      - notes.md
      - models.md
      - families.md
      - fitting.md
      - risk.md
      - portfolios.md
      - comparing.md
      - hypotheses.md
      - inference.md
      - studies.md
      - gpu.md
      - jax.md
      - process.md
      - migrating.md
      - upgrading.md
  - Evidence:
      - real-returns.md
      - book-evidence.md
      - coverage.md
      - performance.md
      - fit-quality.md
      - family-evidence.md
      - portfolio-evidence.md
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
      - formats.md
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

site_name: almjax
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_", "!^prepare$"]
validation:
  anchors: warn
nav:
  - Getting started: index.md
  - How to choose: choosing.md
  - Examples:
      - A trajectory and its gradient: trajectory.md
      - A controller to train through: control.md
      - A fit with standard errors: fitting.md
  - Using it:
      - Batching: batching.md
      - Very large batches: solve-batch.md
      - Speed: speed.md
      - Derivatives: derivatives.md
      - Optax: optax.md
      - Large problems: large-problems.md
      - Models: models.md
      - Precision: precision.md
      - Coming from SciPy: scipy.md
      - Watching a solve: watching.md
      - Troubleshooting: troubleshooting.md
  - Methods:
      - The mathematics: mathematics.md
      - Schedules: schedules.md
      - ADMM: admm.md
      - Barrier and cones: convex.md
  - Reference:
      - Benchmarks: benchmarks.md
      - API: api.md
      - Changelog: changelog.md
      - Contributing: contributing.md

site_name: botorch_regime
theme: readthedocs
nav:
  - Start: index.md
  - first-decision.md
  - How to:
      - data.md
      - forecast.md
      - problem.md
      - panels.md
      - backtest.md
      - commands.md
      - running.md
      - botorch.md
      - own-model.md
      - pitfalls.md
  - How it works:
      - method.md
      - regimes.md
  - Results:
      - results-forecast.md
      - results-decisions.md
      - results.md
  - Reference:
      - api.md
      - benchmarks.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            heading_level: 3
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn

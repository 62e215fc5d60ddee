site_name: botorch_regime
theme: readthedocs
nav:
  - Start: index.md
  - method.md
  - recipes.md
  - regimes.md
  - botorch.md
  - pitfalls.md
  - results.md
  - speed.md
  - benchmarks.md
  - departures.md
  - architecture.md
  - api.md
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

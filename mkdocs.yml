site_name: torch-letf
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network, so codehilite colours the code.
extra_css:
  - style.css
hooks:
  - tools/mathml.py
markdown_extensions:
  - codehilite:
      guess_lang: false
      noclasses: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
nav:
  - index.md
  - own-model.md
  - filters.md
  - gallery.md
  - conventions.md
  - choosing.md
  - observations.md
  - models.md
  - day-by-day.md
  - fields.md
  - tables.md
  - smoothing.md
  - calibration.md
  - training.md
  - accelerators.md
  - learning.md
  - monte-carlo.md
  - studies.md
  - scoreboard.md
  - findings.md
  - performance.md
  - fused.md
  - method.md
  - variants.md
  - dapper.md
  - glossary.md
  - api.md
  - layout.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

site_name: torch-letf
theme: readthedocs
nav:
  - own-model.md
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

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
  - Tutorials:
      - The paper's twin experiment: index.md
      - Training through a filter: training.md
      - Your own model and data: own-model.md
  - The method:
      - The filters: filters.md
      - Your own variant: variants.md
  - Guides:
      - Choosing a filter: choosing.md
      - Observations and localization: observations.md
      - Your model over time: models.md
      - Fields, grids and stations: fields.md
      - Calibration: calibration.md
      - Repeats and the command line: monte-carlo.md
      - Speed: performance.md
  - Results:
      - Scores, findings and examples: results.md
  - Reference:
      - Troubleshooting: troubleshooting.md
      - Conventions: conventions.md
      - Glossary: glossary.md
      - API: api.md
      - The code: layout.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

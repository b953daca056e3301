site_name: pfengine
site_description: A particle-filter workbench
strict: true
hooks: [docs/reference.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # a classroom may be offline
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: white}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: black}
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., app]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Three paths:
      - teaching.md
      - own-data.md
      - own-filter.md
  - The dashboard:
      - page.md
      - tabs.md
      - lessons.md
      - hosting.md
  - Your own problem:
      - data.md
      - own-model.md
      - compiling.md
      - fitting.md
      - forecasting.md
      - debugging.md
      - run-files.md
  - Methods:
      - models.md
      - filters.md
      - smoothing.md
      - uncertainty.md
      - adaptive-n.md
      - experiments.md
      - bibliography.md
  - Reference:
      - api.md
      - command-line.md
      - findings.md
      - performance.md
      - architecture.md
      - compiler-internals.md

site_name: jaxggm
site_description: Networks from questionnaires, maps with their holes filled, and raked surveys, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start here:
      - Tutorial: index.md
      - data.md
      - command-line.md
      - from-r.md
  - Questionnaires and networks:
      - questionnaire.md
      - search.md
      - bootstrap.md
      - missing.md
  - Testing a model:
      - inference.md
      - posterior.md
      - no-estimate.md
  - Maps and fields:
      - fields.md
      - methods.md
      - devices.md
  - Surveys and counts:
      - raking.md
      - tables.md
  - JAX programs:
      - jax.md
      - gpu.md
  - Evidence:
      - benchmarks.md
      - papers.md
  - Developers:
      - how-it-works.md
      - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^tree_(un)?flatten$"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false

site_name: jaxggm
site_description: Exact maximum-likelihood fits of graphical models with a known graph, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Tutorial: index.md
  - For analysts:
      - data.md
      - missing.md
      - inference.md
      - search.md
      - bootstrap.md
      - questionnaire.md
      - posterior.md
      - tables.md
      - no-estimate.md
      - command-line.md
      - from-r.md
  - For large fields and JAX:
      - fields.md
      - methods.md
      - jax.md
      - gpu.md
  - Background:
      - benchmarks.md
      - papers.md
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

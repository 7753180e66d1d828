site_name: quimb-if
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, tables]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Types stand in the signatures, and several parameters may share a description.
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Topics:
      - models.md
      - dynamics.md
      - errors.md
      - steady.md
      - dots.md
      - kondo.md
      - chains.md
      - equilibrium.md
      - dmft.md
      - response.md
      - devices.md
      - bosons.md
      - correlators.md
      - two_time.md
      - results.md
      - files.md
      - networks.md
      - drawing.md
  - Reference:
      - glossary.md
      - api.md
      - reference.md
      - method.md
      - limits.md
      - benchmarks.md
      - CHANGELOG.md
      - contributing.md

# `./run docs` builds the manual into site/. Every warning is an error.
site_name: fem_westervelt
site_description: Simulate strong ultrasound with any nonlinearity, and recover the nonlinearity from measurements
strict: true
use_directory_urls: false  # so that site/index.html can be read without a server

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-simulation.md
      - tutorials/paper.md
      - tutorials/tank.md
  - How-to:
      - how-to/install.md
      - how-to/sources-in-the-medium.md
      - how-to/varying-media.md
      - how-to/through-a-skull.md
      - how-to/choose-a-method.md
      - how-to/measure-a-sample.md
      - how-to/unknown-drive.md
      - how-to/scans.md
      - how-to/characterise-a-transducer.md
      - how-to/hydrophone-response.md
      - how-to/maps.md
      - how-to/python.md
      - how-to/own-optimiser.md
      - how-to/dolfinx.md
      - how-to/own-terms.md
      - Demos:
          - demos/dolfinx-mesh.md
          - demos/own-term.md
          - demos/heating.md
          - demos/ct-slice.md
          - demos/phantom.md
          - demos/kappa.md
  - Reference:
      - reference/case-file.md
      - reference/files.md
      - reference/scan-files.md
      - reference/output.md
      - reference/api.md
      - verification.md
      - performance.md
  - Explanation:
      - explanation/methods.md
      - explanation/one-way.md
      - explanation/ufl-model.md
      - explanation/source-model.md
      - explanation/maps.md
      - architecture.md

exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight:
      extend_pygments_lang:
        - { name: console, lang: bash }  # The manual writes commands without a prompt.
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # GitHub's anchors

hooks:
  - docs/hooks/source_links.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/public_names.py]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

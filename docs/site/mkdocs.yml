site_name: deftjax
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/
use_directory_urls: false  # so that the site can be read from disk
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [pages.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            line_length: 80
            docstring_section_style: list
            show_labels: false

nav:
  - Overview: index.md
  - gallery.md
  - User guide:
      - using.md
      - tables.md
      - plots.md
      - columns.md
      - tails.md
      - planes.md
      - batches.md
      - related.md
      - indirect.md
      - gradients.md
      - core.md
      - command.md
      - migrating.md
  - Notebooks:
      - notebooks/tour.md
      - notebooks/many.md
      - notebooks/indirect.md
      - notebooks/training.md
      - notebooks/models.md
      - notebooks/paper.md
  - Reference:
      - api.md
      - limits.md
      - files.md
      - method.md
      - accuracy.md
      - speed.md
      - CHANGELOG.md
      - layout.md

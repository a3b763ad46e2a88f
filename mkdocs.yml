site_name: jnewuoa
site_description: Powell's NEWUOA and its bounded relatives, as pure JAX functions
site_dir: build/site
use_directory_urls: false # so that the pages also open as files
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/hooks.py
  __pycache__/
extra_css: [site/style.css]
watch: [README.md, jnewuoa]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # web fonts would be fetched from outside
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false # a class has no annotation for its "Returns"
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Guide:
      - getting-started.md
      - options.md
      - fitting.md
      - constraints.md
      - blackbox.md
      - jax.md
      - troubleshooting.md
      - migrating.md
  - Reference:
      - api.md
      - algorithm.md
      - performance.md
      - architecture.md

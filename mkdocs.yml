site_name: torch_hopfield
site_description: Hopfield networks for PyTorch
# The site needs neither a server nor a network, so it takes no web fonts.
use_directory_urls: false
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.prune
    - navigation.tabs
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
nav:
  - Start:
      - index.md
      - ideas.md
      - choosing.md
      - gpu.md
  - Tutorials:
      - tutorials/first_memory.md
      - tutorials/lightning.md
      - tutorials/time.md
      - tutorials/experiment.md
      - tutorials/fast_weights.md
      - tutorials/invariant.md
      - tutorials/locate.md
      - tutorials/labels.md
  - Examples: examples/README.md
  - Guides:
      - models.md
      - training.md
      - time.md
      - linear_attention.md
      - pictures.md
      - vectors.md
      - migration.md
      - tools.md
      - optimization.md
      - theory.md
      - extending.md
      - saving.md
  - API:
      - Overview: reference.md
  - Reference:
      - limits.md
      - performance.md
      - gallery.md
      - architecture.md
      - bibliography.md
exclude_docs: hooks/
not_in_nav: source/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks:
  - docs/hooks/sources.py
  - docs/hooks/reference.py
  - docs/hooks/formulas.py
extra:
  homepage: index.html
  polyfills:
    - assets/iframe-worker.js
extra_css:
  - assets/style.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [griffe_inherited_docstrings]
            # The named members serve the engines, and no user.
            filters: ["!^_[^_]", "!^(terms|rules|fits_in_graph|fixed_beta|adopting|__post_init__)$"]
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

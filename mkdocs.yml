site_name: torch_hopfield
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Tutorials:
      - tutorials/first_memory.md
      - tutorials/lightning.md
      - tutorials/time.md
      - tutorials/experiment.md
      - tutorials/fast_weights.md
      - tutorials/invariant.md
      - tutorials/locate.md
      - tutorials/labels.md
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
  - Reference:
      - reference.md
      - limits.md
      - performance.md
      - gallery.md
      - architecture.md
      - bibliography.md
extra_css:
  - tables.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

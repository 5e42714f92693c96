site_name: torch_hopfield
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - models.md
  - training.md
  - tools.md
  - optimization.md
  - theory.md
  - gallery.md
  - extending.md
  - saving.md
  - limits.md
  - performance.md
  - architecture.md
  - reference.md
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

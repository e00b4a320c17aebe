site_name: mfg-env
theme:
  name: readthedocs
  highlightjs: false
strict: true
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - problem.md
  - Walk-throughs:
      - tutorial.md
      - economy.md
      - crowd.md
  - Games:
      - your-own-game.md
      - continuous.md
      - choices.md
      - interactions.md
      - horizons.md
      - transitions.md
      - common-noise.md
      - other-libraries.md
      - catalogue.md
  - Equilibria:
      - solvers.md
      - optimum.md
      - your-own-algorithm.md
      - limits.md
      - grids.md
      - paper.md
  - Policies:
      - environments.md
      - learning.md
      - your-own-policy.md
      - nash-gaps.md
      - studies.md
  - Reference:
      - api.md
      - reference.md
      - file-format.md
      - benchmarks.md
      - upgrading.md

site_name: ngd_reblock
site_description: Fast natural-gradient training in JAX
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/formulas.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_", "!^steered$"]
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              returns_named_value: false
              returns_multiple_items: false

nav:
  - Home: index.md
  - Tutorials:
      - first-ground-state.md
      - first-pinn.md
  - How-to guides:
      - Quantum states:
          - ground-states.md
          - scans.md
          - symmetry.md
          - stalls.md
          - beyond-ground-states.md
          - netket.md
          - wavefunctions.md
      - PINNs:
          - pinns.md
          - pinn-errors.md
          - pinn-recipes.md
          - long-times.md
          - pinn-loops.md
          - deepxde.md
      - Running:
          - checkpoints.md
          - saving.md
          - compile-times.md
          - gpus.md
          - clusters.md
      - core.md
  - Explanation:
      - vmc-method.md
      - pinn-method.md
      - settings.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - Reference:
      - api.md
      - Quantum states: api-vmc.md
      - PINNs: api-pinn.md
      - The core and checkpoints: api-core.md
      - netket-compatibility.md

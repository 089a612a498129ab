site_name: jaxmanifold
site_description: Smooth and nonsmooth optimisation on matrix manifolds, as one compiled JAX program
site_dir: build/site
# Pages are plain files, so the site opens from disk with no server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/constructors.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [inverse_retract]
            members_order: source
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Getting started: index.md
  - Guide:
      - manifolds.md
      - terms.md
      - solvers.md
      - solving.md
      - runs.md
      - jax.md
      - optax.md
      - pymanopt.md
  - Applications:
      - gallery.md
      - models.md
      - least_squares.md
      - problems.md
      - estimator.md
      - plots.md
  - Reference:
      - api.md
      - details.md
      - performance.md
      - papers.md
      - reproduction.md
  - Development:
      - extending.md
      - architecture.md

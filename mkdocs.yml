# Read by Zensical. Build with `tox -e docs`: docs/build_site.py fills docs_dir first.
site_name: dendropy-cir
site_description: Phylogenetic likelihoods with rates that drift along the tree
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight

nav:
  - Tutorial:
      - Overview: README.md
      - From files to a verdict: docs/tutorial.md
      - A protein family: docs/protein.md
      - From an IQ-TREE run: docs/from-iqtree.md
      - From an MCMCTree run: docs/from-mcmctree.md
      - From an RERconverge analysis: docs/from-rerconverge.md
  - Guides:
      - docs/input.md
      - docs/partitions.md
      - docs/fitting.md
      - docs/choosing-a-model.md
      - docs/comparing.md
      - docs/checks.md
      - docs/site-rates.md
      - docs/gene-rates.md
      - docs/gene-test.md
      - docs/searching.md
      - docs/support.md
      - docs/ranking.md
      - docs/dating.md
      - docs/pictures.md
      - docs/many-jobs.md
  - Methods:
      - docs/model.md
      - docs/scoring.md
      - docs/bootstrap-method.md
      - docs/gene-method.md
      - docs/clock-method.md
      - docs/calibration.md
      - docs/performance.md
      - docs/architecture.md
  - Reference:
      - docs/command.md
      - docs/model-strings.md
      - Python API:
          - Overview: docs/api.md
          - reference/functions.md
          - reference/classes.md
          - reference/models.md
          - reference/plots.md
          - reference/errors.md
      - docs/glossary.md
      - CHANGELOG.md
      - CONTRIBUTING.md

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

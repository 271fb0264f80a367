site_name: fourwire
site_description: State estimation for unbalanced four-wire distribution grids
site_dir: build/site
use_directory_urls: false  # so that it opens from the disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]
watch: [README.md, solvers_setup.md, CONTRIBUTING.md, fourwire]
exclude_docs: site/*.py
not_in_nav: source/
extra_css: [site/style.css]

theme:
  name: material
  font: false  # nothing is fetched
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site/grouped_parameters.py]
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/extend-the-model.md
      - tutorials/place-meters.md
      - tutorials/check-a-newton-code.md
      - tutorials/export-to-diagnosis.md
  - Input: [files.md, meter-exports.md, network-tables.md, networks.md]
  - The estimator: [formulation.md, extending.md, results.md, warnings.md, report.md]
  - Imperfect data:
      [diagnosis.md, bad-data.md, pseudo-measurements.md, tracking.md, medium-voltage.md]
  - Planning: [simulation.md, placement.md]
  - Solvers: [solvers_setup.md, numpy-solvers.md, crosscheck.md, long-runs.md]
  - Evidence: [measurements.md, papers.md, data.md]
  - Reference: [python.md, reference.md, commands.md, upgrading.md]
  - Development: [CONTRIBUTING.md, architecture.md]

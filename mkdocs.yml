site_name: bids_fc
site_description: Functional connectivity that is corrected for noise and region size
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: site_hooks.py
hooks: [docs/site_hooks.py]
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {docstring_style: numpy, show_root_heading: true, show_root_full_path: false, show_source: false, separate_signature: true, heading_level: 3}

nav:
  - Home: index.md
  - install.md
  - Examples:
      - examples/one-run.md
      - examples/case-control.md
      - examples/seed-map.md
      - examples/attention.md
      - examples/prediction.md
      - examples/many-sites.md
  - Using it:
      - usage.md
      - options.md
      - inputs.md
      - estimators.md
      - group.md
      - seed-maps.md
      - tasks.md
      - sites.md
      - study.md
      - outputs.md
      - clusters.md
  - Methods:
      - methods/joint.md
      - methods/mixed-model.md
      - methods/correlations.md
      - methods/gradient-synchronization.md
      - methods/factor-analysis.md
      - methods/spatio-spectral.md
      - methods/task-connectivity.md
      - methods/combat.md
  - Python:
      - python.md
      - api.md
  - Evidence:
      - validation.md
      - performance.md
  - Developing:
      - architecture.md
      - repository/CONTRIBUTING.md
      - repository/singularity/README.md

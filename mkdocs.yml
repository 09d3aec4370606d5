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
  - Getting started:
      - install.md
      - first-study.md
      - other-tools.md
      - glossary.md
  - Questions:
      - questions/groups.md
      - questions/models.md
      - questions/seed-maps.md
      - questions/tasks.md
      - questions/sites.md
      - questions/prediction.md
      - questions/graphs.md
      - questions/robustness.md
      - questions/reliability.md
  - Methods:
      - estimators.md
      - methods/joint.md
      - methods/mixed-model.md
      - methods/correlations.md
      - methods/gradient-synchronization.md
      - methods/factor-analysis.md
      - methods/spatio-spectral.md
      - methods/cleaning.md
      - methods/task-connectivity.md
      - methods/seed-maps.md
      - methods/group-model.md
      - methods/connectome.md
      - methods/prediction.md
      - methods/combat.md
      - methods/graphs.md
      - methods/means.md
      - validation.md
      - performance.md
  - Reference:
      - options.md
      - inputs.md
      - cleaning.md
      - reports.md
      - outputs.md
      - group-outputs.md
      - running.md
      - clusters.md
      - upgrading.md
  - Python:
      - notebook.md
      - python.md
      - api.md
  - Developing:
      - architecture.md
      - repository/CONTRIBUTING.md
      - repository/singularity/README.md

repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the rules for imports
        entry: make lint
        language: system
        pass_filenames: false
        files: \.(py|toml|cfg)$

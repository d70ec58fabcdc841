# The hooks use the tools of the active environment: pip install pre-commit ruff mypy import-linter
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^tgc_models/
        pass_filenames: false
      - id: import-linter
        name: import direction
        entry: lint-imports
        language: system
        files: ^tgc_models/
        pass_filenames: false

name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: .ci/run

  # The scripts need a POSIX shell and some tests need Linux, so these jobs run the command and the parts that
  # differ between systems.
  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: python -m pip install torch==2.13.0
      - run: python -m pip install --editable ".[dev]"
      - run: python -m pytest tests/test_systems.py tests/cli/test_slips.py tests/inputs tests/measures
      - run: rareis problem=portfolio problem.prices=examples/prices.csv budget=2000
      - run: rareis problem=file problem.model=examples/my_model.py workers=2 store=calls.sqlite budget=2000
      - run: rareis problem=workbook problem.workbook=examples/project.xlsx problem.output_cell=NPV problem.output=profit budget=2000

name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # The same targets as in .ci/run. None needs a GPU.
        target: [test, test-simulated-gpu, test-newest, test-real-weights, test-slow]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # A test installs the package from a clone of this repository.
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: matrix.target == 'test-slow'
        run: .ci/install-packages prometheus
      - run: make setup
      - run: make ${{ matrix.target }}

name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: make ${{ matrix.targets }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        targets:
          [lint resolve docs, demo test test-slow, test-device, test-lowest, test-2.11, test-sdist]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make ${{ matrix.targets }}
        env:
          PIP_NO_CACHE_DIR: "1" # a CUDA build of torch leaves little room on the runner's disk

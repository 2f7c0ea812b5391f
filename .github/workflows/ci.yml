# Runs .ci/run in a Debian container. actionlint checks this file, but it has never run on GitHub.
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
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: debian:12
      # The tests mount FUSE file systems, and need an init process that reaps killed children.
      options: --init --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined
    env:
      # The fixtures in ../shared are not part of the checkout. Any other skip still fails.
      CI_WITHOUT_SHARED_FIXTURES: "true"
    steps:
      - name: Install git
        run: |
          apt-get update -qq
          apt-get install -y -qq --no-install-recommends ca-certificates git
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - name: Take ownership of the checkout, or git refuses to clone it
        run: chown -R root:root .
      - run: .ci/run

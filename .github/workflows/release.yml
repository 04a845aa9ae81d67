# Builds the wheels and the ComfyUI pack, tries them where they are meant to run, and drafts a release for a tag.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheels:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: sudo apt-get update && sudo apt-get install -y gcc-mingw-w64-x86-64
      - run: rustup target add aarch64-unknown-linux-gnu x86_64-pc-windows-gnu
      - run: crates/python/build-wheels dist x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu x86_64-pc-windows-gnu
      - run: comfyui/build-pack dist/comfyui-dit-kernels.zip dist/*.whl --repository "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
      - uses: actions/upload-artifact@v4
        with: { name: dist, path: dist }

  try-wheels:
    needs: wheels
    strategy:
      matrix:
        os: [ubuntu-22.04, ubuntu-24.04-arm, windows-2022]
        python: ["3.10", "3.13"]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "${{ matrix.python }}" }
      - uses: actions/download-artifact@v4
        with: { name: dist, path: dist }
      - run: python -m pip install numpy packaging
      # The pack must find its own wheel while none is installed.
      - run: python -m zipfile -e dist/comfyui-dit-kernels.zip custom_nodes
      - run: python -I comfyui/tests/smoke.py custom_nodes/dit-kernels
      - run: python -m pip install --no-index --find-links dist dit-kernels
      - run: python -I crates/python/tests/smoke.py

  cross-test:
    strategy:
      matrix:
        include:
          - platform: windows
            target: x86_64-pc-windows-gnu
            packages: gcc-mingw-w64-x86-64 wine wine64
          - platform: aarch64
            target: aarch64-unknown-linux-gnu
            packages: gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: sudo apt-get update && sudo apt-get install -y --no-install-recommends ${{ matrix.packages }}
      - run: rustup target add ${{ matrix.target }}
      - run: .ci/cross-test ${{ matrix.platform }}

  minimum-rust:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install --profile minimal "$version"
          cargo "+$version" test --locked --package dit-kernels --package dit-kernels-weights
          cargo "+$version" check --locked --workspace --exclude xtask

  draft:
    if: github.ref_type == 'tag'
    needs: [try-wheels, cross-test, minimum-rust]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with: { name: dist, path: dist }
      - run: gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --draft --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}

# Builds and publishes everything for a tag such as v0.2.0. docs/internals/releasing.md lists what must be set up first.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the version of the crate and the image
        run: |
          grep -Fx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
          grep -Fx "ARG VERSION=${GITHUB_REF_NAME#v}" Dockerfile

  packages:
    needs: version
    strategy:
      matrix:
        include:
          - { target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04 }
          - { target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm }
          - { target: x86_64-apple-darwin, runner: macos-15-intel }
          - { target: aarch64-apple-darwin, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: packaging/build "$TARGET"
      - name: The program runs
        run: tar -xzf "dist/staleway-$TARGET.tar.gz" staleway && ./staleway demo --once --listen 0 --admin 0
      - name: Keep one copy of the npm package that all platforms share
        if: matrix.target != 'x86_64-unknown-linux-gnu'
        run: rm dist/staleway-[0-9]*.tgz
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist

  image:
    needs: packages
    strategy:
      matrix:
        include:
          - { architecture: amd64, target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04 }
          - { architecture: arm64, target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    environment: release
    env:
      TAG: ${{ vars.IMAGE }}:${{ github.ref_name }}-${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v4
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.IMAGE_REGISTRY }}
          username: ${{ vars.IMAGE_USER }}
          password: ${{ secrets.IMAGE_TOKEN }}
      - uses: actions/download-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist
      - name: Lay the packaged program out as the Dockerfile's build stage would
        run: mkdir -p stage/build/empty/staleway && tar -xzf dist/*.tar.gz -C stage/build staleway
      - run: docker build --build-context build=stage --tag "$TAG" . && docker run --rm "$TAG" --version && docker push "$TAG"

  publish:
    needs: image
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: write
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Binaries and checksums
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        working-directory: dist
        run: |
          sha256sum -- * >../SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --generate-notes ./* ../SHA256SUMS
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.IMAGE_REGISTRY }}
          username: ${{ vars.IMAGE_USER }}
          password: ${{ secrets.IMAGE_TOKEN }}
      - name: One image for both architectures
        env:
          IMAGE: ${{ vars.IMAGE }}
        run: |
          docker buildx imagetools create --tag "$IMAGE:${GITHUB_REF_NAME#v}" --tag "$IMAGE:latest" \
            "$IMAGE:$GITHUB_REF_NAME-amd64" "$IMAGE:$GITHUB_REF_NAME-arm64"
      - run: mkdir wheels && cp dist/*.whl wheels
      - uses: pypa/gh-action-pypi-publish@release/v1
        with:
          packages-dir: wheels
      - name: The npm packages, with the one that depends on the others last
        env:
          NPM_TOKEN: ${{ secrets.NPM_TOKEN }}
        run: |
          registry=$(npm config get registry)
          npm config set "${registry#https:}:_authToken" "$NPM_TOKEN"
          for package in ./dist/staleway-{linux,darwin}-*.tgz ./dist/staleway-[0-9]*.tgz; do
            npm publish --access public "$package"
          done

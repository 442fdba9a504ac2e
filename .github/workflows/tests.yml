# Not yet run: the project has not been on GitHub. So far Windows is tested only under Wine (.ci/wine), and
# macOS not at all.
name: tests
on: [push, pull_request]
permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest, ubuntu-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Qt's libraries and a virtual screen
        if: runner.os == 'Linux'
        run: xargs .ci/apt < .ci/qt-packages.txt
      - run: python bootstrap.py test

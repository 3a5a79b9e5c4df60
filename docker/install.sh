#!/usr/bin/env bash
# Installs the project where it lies, on Debian or on the official DOLFINx image. Run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

# These files come with the Debian packages, and nothing in the image uses them.
unused=(
    '/usr/share/doc/*' '/usr/share/locale/*' '/usr/share/man/*'
    '*/lto1' '*lto-dump*'         # GCC's link-time optimiser
    '*/lib*san.so*' '*/lib*san.a' # GCC's sanitisers
    '*/libpython3*.a'             # for embedding Python in a program
    '*/libgallium*'               # OpenGL on a screen, whereas pictures are drawn with OSMesa
)
export DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1
apt-get update -qq
xargs apt-get install -y -qq --no-install-recommends \
    "${unused[@]/#/-oDPkg::Options::=--path-exclude=}" '-oDPkg::Options::=--path-include=/usr/share/doc/*/copyright' \
    python3-dev python3-venv <docker/system-packages.txt >/dev/null
apt-get clean
rm -rf /var/lib/apt/lists/*

./run --version
# The wheels of VTK and petsc4py carry their symbol tables, and others their own tests. NumPy's tests stay, because
# some releases import them from numpy.testing.
find .venv \( -path '*/vtkmodules/*.so' -o -path '*/petsc4py/*.so' \) -exec strip --strip-unneeded {} +
find .venv -name numpy -prune -o -type d -name tests -prune -exec rm -r {} +
# The image's user cannot write bytecode here, and would compile the package anew in every run.
.venv/bin/python -m compileall -q fem_westervelt

id westervelt >/dev/null 2>&1 || useradd --create-home westervelt
install -d -m 1777 /data

#!/usr/bin/env bash
# Builds PETSc and Firedrake into $1 from Debian and PyPI packages. Finished steps are stamped and not repeated.
# PyPI has no PETSc wheel. hypre is left out: Debian 12's 2.26 does not compile with PETSc 3.26.
set -euo pipefail
here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
root=${1:?usage: build.sh DIRECTORY}
petsc_version=3.26.0
petsc_sha256=f5230023e6e22ee607802a13c82bc25f3d81e71654ad386a5b9bdff17fed93df
slepc_version=3.26.1
slepc_sha256=d9b8bb27f6402e72e9d8f7ae9a1de241ff772b55d0bf265e8e10c61750f49cb9
debian_packages=(
  build-essential gfortran python3-dev python3-venv git ca-certificates
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
  pkg-config ninja-build flex bison zlib1g-dev
  libglu1-mesa libxcursor1 libxft2 libxinerama1 libgl1
)

fail() {
  echo "run: $1"
  exit 1
}

system_packages() {
  command -v apt-get >/dev/null ||
    fail "the stack builds on Debian and Ubuntu only. Elsewhere, install Firedrake and activate its environment."
  local package missing=() as_root=()
  for package in "${debian_packages[@]}"; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$EUID" -ne 0 ]; then
    command -v sudo >/dev/null || fail "sudo is missing. As root, run: apt-get install ${missing[*]}"
    as_root=(sudo)
  fi
  # An interrupted install leaves dpkg half configured.
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure -a
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

install() { python -m pip install -c "$here/requirements.txt" "$@"; }

build_tools() {
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Python 3.11 or later is needed, and python3 is $(python3 -V). Put a newer one first on PATH."
  python3 -m venv --clear venv
  hash -r
  install -U pip setuptools wheel numpy scipy Cython mpi4py pybind11 pkgconfig petsctools rtree firedrake-rtree \
    scikit-build-core hatchling
}

# unpack NAME VERSION SHA256: puts the source of a PyPI package into NAME-src.
unpack() {
  rm -rf "$1-src" && mkdir "$1-src"
  python -m pip download --no-deps --no-build-isolation "$1==$2"
  echo "$3  $1-$2.tar.gz" | sha256sum -c
  tar xf "$1-$2.tar.gz" -C "$1-src" --strip-components=1
  rm "$1-$2.tar.gz"
}

configure_petsc() {
  unpack petsc "$petsc_version" "$petsc_sha256"
  cd petsc-src
  env -u PETSC_ARCH PETSC_DIR="$PWD" python ./configure --prefix="$root/petsc" \
    --with-debugging=0 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 --with-cudac=0 \
    --with-strict-petscerrorcode=0 --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 \
    --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 --with-blaslapack-lib=-lopenblas \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
    --with-scalapack-lib=-lscalapack-openmpi \
    --with-mumps-include=/usr/include --with-mumps-lib="-ldmumps -lmumps_common -lpord" \
    --with-ptscotch-include=/usr/include/scotch \
    --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch -lscotcherr" \
    --with-metis=1 --with-zlib=1 --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

compile_petsc() {
  cd petsc-src
  unset PETSC_ARCH
  PETSC_DIR=$PWD make all MAKE_NP="$(nproc)"
  PETSC_DIR=$PWD make install
}

# pip's cache may hold wheels that were linked to another PETSc or HDF5.
bindings() {
  rm -rf petsc-src
  export CFLAGS="-O0 -g0"
  install --no-cache-dir --no-build-isolation --no-deps petsc4py
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
  unset CFLAGS
  install libsupermesh
}

firedrake() { CC=mpicc CXX=mpicxx CFLAGS="-O1 -g0" install --no-cache-dir --no-build-isolation firedrake; }

slepc() {
  unpack slepc "$slepc_version" "$slepc_sha256"
  (
    cd slepc-src
    unset PETSC_ARCH
    export SLEPC_DIR=$PWD
    python ./configure --prefix="$root/slepc"
    make MAKE_NP="$(nproc)"
    make install
  )
  rm -rf slepc-src
  SLEPC_DIR=$root/slepc CFLAGS="-O0 -g0" install --no-cache-dir --no-build-isolation --no-deps slepc4py
}

python_packages() {
  install --no-build-isolation -r "$here/requirements.txt"
  OMP_NUM_THREADS=1 python -c "import firedrake as fd; fd.assemble(1 * fd.dx(fd.UnitSquareMesh(2, 2)))"
}

case $root in *[[:space:]]*) fail "PETSc cannot be built in '$root': set PMPG_CACHE to a path without spaces." ;; esac
mkdir -p "$root/done" "$root/logs"
cd "$root"
exec 9>lock
flock -n 9 || { echo "run: waiting for another build of the stack" && flock 9; }
cmp -s "$here/requirements.txt" done/requirements.txt && exit 0
rm -f done/python_packages

export PATH=$root/venv/bin:$PATH PETSC_DIR=$root/petsc PETSC_ARCH=
unset PYTHONPATH PYTHONHOME
steps=(system_packages build_tools configure_petsc compile_petsc bindings firedrake slepc python_packages)
[ -e done/firedrake ] || echo "run: building PETSc and Firedrake in $root (once, about 10 minutes on two cores)"
for index in "${!steps[@]}"; do
  step=${steps[index]}
  [ -e "done/$step" ] && continue
  echo "run: step $((index + 1)) of ${#steps[@]}: ${step//_/ } (${SECONDS} s so far)"
  # Not in an `if`, which would switch off -e inside the step.
  set +e
  (set -e && "$step") >"logs/$step.log" 2>&1 </dev/null 9>&-
  status=$?
  set -e
  if [ $status -ne 0 ]; then
    tail -n 20 "logs/$step.log"
    fail "step '${step//_/ }' failed; its log is $root/logs/$step.log. The same command resumes from there."
  fi
  touch "done/$step"
done
cp "$here/requirements.txt" done/requirements.txt

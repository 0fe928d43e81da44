import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from firedrake.petsc import PETSc


def solver_of(matrix, name):
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(A := PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data)))
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType(f"pmpg_ufl.support.cholesky.{name}")
    return ksp, A


@pytest.mark.parametrize("size", [1, 7, 300])
def test_streamed_cholesky_against_scipy(size):
    generator = np.random.default_rng(size)
    root = scipy.sparse.random_array((size, size), density=min(3 / size, 1), rng=generator)
    matrix = (root @ root.T + scipy.sparse.eye_array(size)).tocsr().sorted_indices()
    ksp, A = solver_of(matrix, "StreamedCholesky")
    x, b = A.createVecs()
    b.array[:] = generator.normal(size=size)
    for scale in (1, 3):
        A.scale(scale)
        ksp.solve(b, x)
        assert x.array == pytest.approx(scipy.sparse.linalg.spsolve(scale * matrix, b.array), abs=1e-12)
    A.scale(-1)
    ksp.solve(b, x)
    assert ksp.reason < 0


@pytest.mark.parametrize("size", [1, 7, 600])
def test_streamed_lu_against_scipy(size):
    generator = np.random.default_rng(size)
    root, skew = (scipy.sparse.random_array((size, size), density=min(3 / size, 1), rng=generator) for _ in range(2))
    matrix = (root @ root.T + scipy.sparse.eye_array(size) + 5 * (skew - skew.T)).tocsr().sorted_indices()
    ksp, A = solver_of(matrix, "StreamedLU")
    x, b = A.createVecs()
    b.array[:] = generator.normal(size=size)
    for scale in (1, -3):
        A.scale(scale)
        ksp.solve(b, x)
        assert x.array == pytest.approx(scipy.sparse.linalg.spsolve(scale * matrix, b.array), abs=1e-11)
    A.scale(0)
    ksp.solve(b, x)
    assert ksp.reason < 0

/* In each cell, the inverse of a model of A that is a sum of tensor products, by fast diagonalisation.

   DIM, AXES, N (the nodes along an axis), SIZE and the tables come before this. A simplex counts as one long axis. */

/* Apply a cell's 1D eigenvectors, or their transpose, along one axis. With `restrict`, GCC 12 gets it wrong. */
INLINE void sweep(vec *to, const vec *from, int axis, int transposed) {
  const int stride = axis == AXES - 1 ? 1 : axis == AXES - 2 ? N : N * N;
  for (int outer = 0; outer < SIZE; outer += N * stride)
    for (int at = outer; at < outer + stride; at++)
      UNROLLED for (int i = 0; i < N; i++) {
        vec sum = {0};
        UNROLLED for (int j = 0; j < N; j++)
          sum += (transposed ? MODES[axis][j][i] : MODES[axis][i][j]) * from[at + j * stride];
        to[at + i * stride] = sum;
      }
}

/* `cell` holds the weight of the mass, those of the stiffness along each axis, and the least eigenvalue along each.
   On a simplex that is added to every eigenvalue. */
static void cellwise(vec *restrict y, const vec *restrict x, const vec *restrict cell) {
  vec weight[SIZE], inverse[SIZE], work[2][SIZE];
  for (int i = 0; i < SIZE; i++) {
    vec diagonal = DIAGONALS[0][i] * cell[0], eigenvalue = cell[0];
    UNROLLED for (int axis = 0; axis < AXES; axis++) {
      diagonal += DIAGONALS[1 + axis][i] * cell[1 + axis];
      eigenvalue += EIGENVALUES[axis][i] * cell[1 + axis];
      if (AXES == 1 || !EIGENVALUES[axis][i]) eigenvalue += cell[1 + AXES + axis];
    }
    weight[i] = diagonal, inverse[i] = 1 / eigenvalue;
  }
  for (int c = 0; c < DIM; c++) {
    for (int i = 0; i < SIZE; i++) work[0][i] = weight[i] * x[i * DIM + c];
    UNROLLED for (int axis = 0; axis < AXES; axis++) sweep(work[(axis + 1) % 2], work[axis % 2], axis, 1);
    for (int i = 0; i < SIZE; i++) work[AXES % 2][i] *= inverse[i];
    UNROLLED for (int axis = 0; axis < AXES; axis++) sweep(work[(AXES + axis + 1) % 2], work[(AXES + axis) % 2], axis, 0);
    for (int i = 0; i < SIZE; i++) y[i * DIM + c] = weight[i] * work[0][i];
  }
}

/* Products with the divergence rows C, stored as one dense ROWS x COLUMNS block for each cell. */

/* p += g (C u), and then, if there is a `force`, force += Ct p while the block is still in the cache. */
void penalise(int cells, const double *restrict block, const int *restrict columns, const double *restrict g,
              const double *restrict u, double *restrict p, double *restrict force) {
  for (; cells--; block += ROWS * COLUMNS, columns += COLUMNS, g += ROWS, p += ROWS) {
    double local[COLUMNS];
    for (int j = 0; j < COLUMNS; j++) local[j] = u[columns[j]];
    for (int i = 0; i < ROWS; i++) {
      double sum = 0;
      for (int j = 0; j < COLUMNS; j++) sum += block[i * COLUMNS + j] * local[j];
      p[i] += g[i] * sum;
    }
    if (!force) continue;
    for (int j = 0; j < COLUMNS; j++) local[j] = 0;
    for (int i = 0; i < ROWS; i++)
      for (int j = 0; j < COLUMNS; j++) local[j] += block[i * COLUMNS + j] * p[i];
    for (int j = 0; j < COLUMNS; j++) force[columns[j]] += local[j];
  }
}

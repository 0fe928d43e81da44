/* Products with the divergence rows C, stored as one dense ROWS x COLUMNS block for each cell. */

#define LANES 8

/* p += g (C u), and then, if there is a `force`, force += Ct p while each row is still in the first cache. */
void penalise(int cells, const double *restrict block, const int *restrict columns, const double *restrict g,
              const double *restrict u, double *restrict p, double *restrict force) {
  for (; cells--; columns += COLUMNS) {
    double local[COLUMNS], pushed[COLUMNS] = {0};
    for (int j = 0; j < COLUMNS; j++) local[j] = u[columns[j]];
    for (int i = 0; i < ROWS; i++, block += COLUMNS, g++, p++) {
      /* Several sums at once, since one would wait for each addition. */
      double sums[LANES] = {0}, sum = 0;
      for (int j = 0; j < COLUMNS / LANES * LANES; j += LANES)
        for (int k = 0; k < LANES; k++) sums[k] += block[j + k] * local[j + k];
      for (int j = COLUMNS / LANES * LANES; j < COLUMNS; j++) sum += block[j] * local[j];
      for (int k = 0; k < LANES; k++) sum += sums[k];
      const double multiplier = *p += *g * sum;
      if (force)
        for (int j = 0; j < COLUMNS; j++) pushed[j] += block[j] * multiplier;
    }
    if (force)
      for (int j = 0; j < COLUMNS; j++) force[columns[j]] += pushed[j];
  }
}

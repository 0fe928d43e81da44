/* One Runge-Kutta stage of w_t + c.grad w = 0. Entry n of row i holds the DIM weights that turn w[j] - w[i] into
   minus the gradient at node i. With k the slope at `w`: sum += b k, and next = start + a k. */
void stage(int nodes, const int *restrict starts, const int *restrict columns, const double *restrict weights,
           const double *restrict c, const double *w, const double *start, double *sum, double *next,
           double a, double b) {
  for (long i = 0; i < nodes; i++) {
    double k[DIM] = {0};
    for (long n = starts[i]; n < starts[i + 1]; n++) {
      double along = 0;
      for (int d = 0; d < DIM; d++) along += c[DIM * i + d] * weights[DIM * n + d];
      for (int d = 0; d < DIM; d++) k[d] += along * (w[DIM * (long)columns[n] + d] - w[DIM * i + d]);
    }
    for (int d = 0; d < DIM; d++) {
      double first = start[DIM * i + d];
      sum[DIM * i + d] += b * k[d];
      next[DIM * i + d] = first + a * k[d];
    }
  }
}

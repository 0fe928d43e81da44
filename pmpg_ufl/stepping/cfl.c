/* The greatest sum of the speeds along a cell's axes, over the nodes of all cells. `inverses` turn a velocity into
   those speeds. The second result is the same with the credit of `viscous`. The sums of the rates and of their squares
   follow. */
void rates(long count, const int *nodes, const double *inverses, const double *u, double viscous, double *result) {
  double plain = 0, damped = 0, sum = 0, squares = 0;
  for (long n = 0; n < count; n++) {
    const double *v = u + (long)DIM * nodes[n];
    double rate = 0, square = 0, net = 0;
    for (int axis = 0; axis < DIM; axis++) {
      double along = 0;
      for (int i = 0; i < DIM; i++) along += inverses[(n * DIM + axis) * DIM + i] * v[i];
      rate += __builtin_fabs(along), net += along, square += v[axis] * v[axis];
    }
    /* A simplex has one more axis, and each speed counts on two of them. */
    if (SIMPLEX) rate = (rate + __builtin_fabs(net)) / 2;
    sum += rate, squares += rate * rate;
    if (rate > plain) plain = rate;
    if (rate > damped) {
      const double credit = rate * viscous / square;
      rate /= __builtin_sqrt(1 + credit * credit);
      if (rate > damped) damped = rate;
    }
  }
  result[0] = plain, result[1] = damped, result[2] = sum, result[3] = squares;
}

/* Cholesky's method, or LU without pivoting for a matrix whose pattern alone is symmetric. It follows cholesky.c.
 * L and the transpose of U have the same shape. They are `l` and `u`, which for Cholesky's method are one array. */

typedef void Gemm(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *, double *,
                  double *, int *);

/* c = keep c - a b^T, where the columns of a and b lie `stride` apart. */
static void subtract(Gemm *gemm, int m, int n, int k, const double *a, const double *b, int stride, double keep,
                     double *c, int c_stride) {
  gemm("N", "T", &m, &n, &k, &(double){-1}, a, &stride, b, &stride, &keep, c, &c_stride);
}

/* Factors the first columns of a supernode. Returns 1 at a pivot that cannot be used. */
static int eliminate(Gemm *gemm, int rows, int columns, int stride, double *l, double *u) {
  if (columns > 8) {
    int half = columns / 2;
    size_t rest = (size_t)half * (stride + 1);
    if (eliminate(gemm, rows, half, stride, l, u)) return 1;
    subtract(gemm, rows - half, columns - half, half, l + half, u + half, stride, 1, l + rest, stride);
    if (l != u) subtract(gemm, rows - half, columns - half, half, u + half, l + half, stride, 1, u + rest, stride);
    return eliminate(gemm, rows - half, columns - half, stride, l + rest, u + rest);
  }
  for (int k = 0; k < columns; k++, l += stride, u += stride) {
    if (l == u ? u[k] <= 0 : u[k] == 0) return 1;
    double diagonal = l == u ? __builtin_sqrt(u[k]) : 1, scale = diagonal / u[k];
    for (int i = k; i < rows; i++) l[i] *= scale;
    l[k] = diagonal;
    for (int j = k + 1; j < columns; j++) {
      double *next_l = l + (size_t)(j - k) * stride, *next_u = u + (size_t)(j - k) * stride, lj = l[j], uj = u[j];
      for (int i = j; i < rows; i++) next_l[i] -= l[i] * uj;
      if (l != u)
        for (int i = j; i < rows; i++) next_u[i] -= u[i] * lj;
    }
  }
  return 0;
}

/* The index of a value in a sorted list that holds it. */
INLINE int find(const int *list, int length, int value) {
  int low = 0;
  for (int half; length > 1; length -= half) half = length / 2, low += list[low + half] <= value ? half : 0;
  return low;
}

/* Puts the matrix into the supernodes. `owner` gives each column's, and `rank` each row's place in the new order. */
static void load(const cholmod_factor *L, const int *owner, const int *rank, const int *starts, const int *indices,
                 const double *values, double *l, double *u) {
  const int *super = L->super, *pi = L->pi, *px = L->px;
  for (size_t row = 0; row < L->n; row++)
    for (int at = starts[row]; at < starts[row + 1]; at++) {
      int i = rank[row], j = rank[indices[at]], column = i < j ? i : j, s = owner[column], rows = pi[s + 1] - pi[s];
      if (l == u && i > j) continue;
      size_t place = px[s] + (size_t)(column - super[s]) * rows + find((int *)L->s + pi[s], rows, i + j - column);
      (i > j ? l : u)[place] = values[at];
    }
}

/* Takes the products of a factored supernode from the later ones. */
static void update(Gemm *gemm, const cholmod_factor *L, const int *owner, int s, double *l, double *u, int *places,
                   double *work) {
  const int *super = L->super, *pi = L->pi, *px = L->px, *row = (int *)L->s + pi[s];
  int columns = super[s + 1] - super[s], rows = pi[s + 1] - pi[s];
  for (int first = columns, last; first < rows; first = last) {
    int target = owner[row[first]], height = pi[target + 1] - pi[target], count = rows - first;
    for (last = first; last < rows && owner[row[last]] == target;) last++;
    for (int i = 0; i < count; i++) places[i] = find((int *)L->s + pi[target], height, row[first + i]);
    for (int side = 0; side < 1 + (l != u); side++) {
      double *own = side ? u : l, *other = side ? l : u;
      subtract(gemm, count, last - first, columns, own + px[s] + first, other + px[s] + first, rows, 0, work, count);
      for (int j = 0; j < last - first; j++) {
        double *column = own + px[target] + (size_t)places[j] * height;
        for (int i = j; i < count; i++) column[places[i]] += work[(size_t)j * count + i];
      }
    }
  }
}

/* Returns 0, 1 at a pivot that cannot be used, or 2 if memory runs out. The pattern must not change. */
int factorise(Factor *f, int n, int *starts, int *indices, double *values, int sides, Gemm *gemm) {
  if (!reserve(f, sides)) return 2;
  const cholmod_factor *L = f->L;
  const int *super = L->super, *pi = L->pi, *px = L->px, *order = L->Perm;
  double *l = calloc(sides * L->xsize + L->maxcsize, sizeof(double)), *u = l + (sides - 1) * L->xsize;
  int *owner = malloc(3 * sizeof(int) * n), *rank = owner + n, status = l && owner ? 0 : 2;
  if (!status) {
    for (size_t s = 0; s < L->nsuper; s++)
      for (int j = super[s]; j < super[s + 1]; j++) owner[j] = s, rank[order[j]] = j;
    load(L, owner, rank, starts, indices, values, l, u);
  }
  for (size_t s = 0; s < L->nsuper && !status; s++) {
    int rows = pi[s + 1] - pi[s];
    status = eliminate(gemm, rows, super[s + 1] - super[s], rows, l + px[s], u + px[s]);
    update(gemm, L, owner, s, l, u, rank + n, u + L->xsize);
  }
  if (!status) pack(L, l, f->stream);
  if (!status && l != u) pack(L, u, f->upper);
  free(l), free(owner);
  return status;
}

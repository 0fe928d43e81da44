/* A factor with CHOLMOD's supernodes, packed so that each triangular sweep reads memory in one unbroken stream.
 *
 * A supernode is cut into panels of up to four columns. A panel is stored as the inverse of its diagonal block
 * (width x 4) and then as tiles of four rows (width x 4 each). The rows of the last tile are padded with zeros. */
#include <cholmod.h>
#include <stdlib.h>
#include <string.h>

typedef double four __attribute__((vector_size(32), aligned(8)));
#define INLINE static inline __attribute__((always_inline))
#define AHEAD 48 /* how many vectors ahead the sweeps prefetch */

typedef struct {
  cholmod_common common;
  cholmod_factor *L;
  four *stream, *upper; /* what the forward and the backward sweep read, which only LU tells apart */
  size_t length;
  double *x, *work;
} Factor;

INLINE int panel_width(int left) { return left < 4 ? left : 4; }

void release(Factor *f) {
  cholmod_free_factor(&f->L, &f->common);
  cholmod_finish(&f->common);
  free(f->stream), free(f->x), free(f->work), free(f);
}

Factor *create(void) {
  Factor *f = calloc(1, sizeof(Factor));
  cholmod_start(&f->common);
  cholmod_common *c = &f->common;
  c->print = 0;
  c->supernodal = CHOLMOD_SUPERNODAL;
  /* Every stored zero costs time in each solve, so supernodes are merged sparingly. */
  c->nrelax[0] = 2, c->nrelax[1] = 8, c->nrelax[2] = 16;
  c->zrelax[0] = 0.03, c->zrelax[1] = 0.02, c->zrelax[2] = 0.01;
  c->nmethods = 2;
  c->method[0].ordering = CHOLMOD_AMD;
  c->method[1].ordering = CHOLMOD_NESDIS;
  return f;
}

/* Writes the stream if there is one, and returns its length. */
static size_t pack(const cholmod_factor *L, const double *entries, four *stream) {
  const int *super = L->super, *pi = L->pi, *px = L->px;
  size_t at = 0;
  for (size_t s = 0; s < L->nsuper; s++) {
    int columns = super[s + 1] - super[s], rows = pi[s + 1] - pi[s];
    for (int j = 0; j < columns; j += 4) {
      int width = panel_width(columns - j), tiles = (rows - j - width + 3) / 4;
      if (stream) {
        const double *block = entries + px[s] + (size_t)j * rows + j;
        four *out = stream + at;
        for (int c = 0; c < width; c++) {
          out[c] = (four){0};
          for (int r = c; r < width; r++) {
            double sum = r == c;
            for (int k = c; k < r; k++) sum -= block[(size_t)k * rows + r] * out[c][k];
            out[c][r] = sum / block[(size_t)r * rows + r];
          }
          for (int r = 0; r < 4 * tiles; r++)
            out[width * (1 + r / 4) + c][r % 4] = r < rows - j - width ? block[(size_t)c * rows + width + r] : 0;
        }
      }
      at += (size_t)width * (1 + tiles);
    }
  }
  return at;
}

/* Finds the supernodes, and returns whether that went well. Unless the `order` of the rows is known, it is filled. */
int analyse(Factor *f, int n, int *starts, int *indices, int *order, int is_known) {
  cholmod_sparse A = {.nrow = n, .ncol = n, .nzmax = starts[n], .p = starts, .i = indices, .stype = 1,
                      .itype = CHOLMOD_INT, .xtype = CHOLMOD_PATTERN, .dtype = CHOLMOD_DOUBLE, .sorted = 1, .packed = 1};
  if (is_known) f->common.nmethods = 1, f->common.method[0].ordering = CHOLMOD_GIVEN;
  f->L = cholmod_analyze_p(&A, is_known ? order : NULL, NULL, 0, &f->common);
  cholmod_free_work(&f->common);
  return f->L && memcpy(order, f->L->Perm, n * sizeof(int));
}

/* Whether there is room for so many streams. */
static int reserve(Factor *f, int streams) {
  if (!f->stream) {
    f->length = pack(f->L, NULL, NULL);
    f->stream = aligned_alloc(64, (streams * f->length / 2 + 1) * 64);
    f->upper = f->stream + (streams - 1) * f->length;
    f->x = malloc(f->L->n * sizeof(double));
    f->work = calloc(f->L->n + 8, sizeof(double));
  }
  return f->stream && f->x && f->work;
}

size_t stream_bytes(const Factor *f) { return f->length * sizeof(four); }

INLINE const four *forward(const int width, int tiles, const four *p, double *w) {
  four y = {0};
  for (int c = 0; c < width; c++) y += p[c] * w[c];
  for (int c = 0; c < width; c++) w[c] = y[c];
  p += width;
  for (four *below = (four *)(w + width); tiles--; below++, p += width) {
    four sum = *below;
    for (int c = 0; c < width; c += 2) __builtin_prefetch(p + AHEAD + c);
    for (int c = 0; c < width; c++) sum -= p[c] * y[c];
    *below = sum;
  }
  return p;
}

INLINE const four *backward(const int width, int tiles, const four *p, double *w) {
  four sums[4] = {{0}}, y = {0};
  for (const four *below = (four *)(w + width); tiles--;) {
    p -= width;
    for (int c = 0; c < width; c += 2) __builtin_prefetch(p - AHEAD + c);
    for (int c = 0; c < width; c++) sums[c] += p[c] * below[tiles];
  }
  p -= width;
  for (int c = 0; c < width; c++) y[c] = w[c] - (sums[c][0] + sums[c][1] + sums[c][2] + sums[c][3]);
  for (int c = 0; c < width; c++) {
    four terms = p[c] * y;
    w[c] = terms[0] + terms[1] + terms[2] + terms[3];
  }
  return p;
}

/* A constant width lets the compiler keep the panel's numbers in registers. */
#define PANEL(sweep, j)                                                                                     \
  do {                                                                                                      \
    int width = panel_width(columns - (j)), tiles = (rows - (j) - width + 3) / 4;                           \
    p = width == 4   ? sweep(4, tiles, p, w + (j))                                                          \
        : width == 2 ? sweep(2, tiles, p, w + (j))                                                          \
        : width == 3 ? sweep(3, tiles, p, w + (j))                                                          \
                     : sweep(1, tiles, p, w + (j));                                                         \
  } while (0)

void solve(Factor *f, const double *b, double *result) {
  const int *super = f->L->super, *pi = f->L->pi, *order = f->L->Perm, n = f->L->n, count = f->L->nsuper;
  double *restrict x = f->x, *restrict w = f->work;
  const four *p = f->stream;
  for (int i = 0; i < n; i++) x[i] = b[order[i]];
  for (int s = 0; s < count; s++) {
    int columns = super[s + 1] - super[s], rows = pi[s + 1] - pi[s];
    const int *row = (const int *)f->L->s + pi[s];
    for (int i = 0; i < rows; i++) w[i] = x[row[i]];
    for (int j = 0; j < columns; j += 4) PANEL(forward, j);
    for (int i = 0; i < rows; i++) x[row[i]] = w[i];
  }
  p = f->upper + f->length;
  for (int s = count; s--;) {
    int columns = super[s + 1] - super[s], rows = pi[s + 1] - pi[s];
    const int *row = (const int *)f->L->s + pi[s];
    for (int i = 0; i < rows; i++) w[i] = x[row[i]];
    /* The padding must be finite, whatever an earlier solve left there. */
    *(four *)(w + rows) = (four){0};
    for (int j = (columns - 1) & ~3; j >= 0; j -= 4) PANEL(backward, j);
    for (int i = 0; i < columns; i++) x[super[s] + i] = w[i];
  }
  for (int i = 0; i < n; i++) result[order[i]] = x[i];
}

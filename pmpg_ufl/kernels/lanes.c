/* A `vec` holds one number for each of LANES cells. This is both C and C++, with GCC's vector extension. */
#include <math.h>
#include <stdint.h>

#if defined(ONE_CELL)
#define LANES 1
#define EACH(f) {f(0)}
#elif defined(__AVX512F__)
#define LANES 8
#define EACH(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif defined(__AVX__)
#define LANES 4
#define EACH(f) {f(0), f(1), f(2), f(3)}
#else
#define LANES 2
#define EACH(f) {f(0), f(1)}
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#ifdef __cplusplus
#define EXPORTED extern "C"
#else
#define EXPORTED
#endif

#if LANES == 1
typedef double vec;
#else
typedef double vec __attribute__((vector_size(8 * LANES)));
#endif

EXPORTED int lanes(void) { return LANES; }

INLINE void broadcast(vec *to, const double *from, int size) {
  for (int i = 0; i < size; i++) to[i] = from[i] - (vec){0};
}

/* Each of the `cells` has `arity` nodes, and each node `dim` numbers. */
INLINE void gather(vec *to, const double *from, const int *nodes, const long *cells, int arity, int dim) {
  for (int n = 0; n < arity; n++) {
#define PLACE(lane) from + (long)dim * nodes[cells[lane] * arity + n]
    const double *places[LANES] = EACH(PLACE);
#define ENTRY(lane) places[lane][c]
    UNROLLED for (int c = 0; c < dim; c++) to[n * dim + c] = (vec)EACH(ENTRY);
  }
}

INLINE void scatter(double *to, const vec *from, const int *nodes, const long *cells, int arity, int dim, int used) {
  const double *entries = (const double *)from;
  for (int lane = 0; lane < used; lane++) {
    const int *row = nodes + cells[lane] * arity;
    UNROLLED for (int n = 0; n < arity; n++) {
      double *place = to + (long)dim * row[n];
      UNROLLED for (int c = 0; c < dim; c++) place[c] += entries[(n * dim + c) * LANES + lane];
    }
  }
}

INLINE void store(double *to, const vec *from, int size, int used) {
  for (int lane = 0; lane < used; lane++)
    for (int i = 0; i < size; i++) to[lane * size + i] = ((const double *)from)[i * LANES + lane];
}

#ifdef __cplusplus
/* What TSFC's statements need beyond the operators of a `vec`. */
typedef decltype(vec{} < vec{}) mask;

INLINE vec spread(vec x) { return x; }
INLINE vec spread(double x) { return x - vec{}; }
INLINE mask truth(mask x) { return x; }
INLINE mask truth(bool x) { return spread(x) != 0; }
INLINE vec each_fabs(vec x) { return (vec)((mask)x & INT64_MAX); }
template <class X> INLINE vec each_fabs(X x) { return spread(fabs(x)); }
template <class X, class Y> INLINE vec each_fmax(X x, Y y) { return spread(x) > spread(y) ? spread(x) : spread(y); }
template <class X, class Y> INLINE vec each_fmin(X x, Y y) { return spread(x) < spread(y) ? spread(x) : spread(y); }

INLINE double lane_of(const vec &x, int lane) { return ((const double *)&x)[lane]; }
template <class X> INLINE X lane_of(const X &x, int) { return x; }

/* The loop stays whole, so that the compiler may call the vector version of `f`. */
#define LANE_BY_LANE(f)                                                            \
  template <class... X> INLINE vec each_##f(X... x) {                              \
    vec result;                                                                    \
    _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)                   \
        ((double *)&result)[lane] = f(lane_of(x, lane)...);                        \
    return result;                                                                 \
  }
#endif

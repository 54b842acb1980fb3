// Shared by every generated kernel. It includes no header, which keeps compilation to a fraction of a second.
typedef long long Index;

#ifdef VECTOR_MATH  // glibc has vector versions of these
#define MATH __attribute__((simd("notinbranch"), const, nothrow)) double
#else
#define MATH __attribute__((const, nothrow)) double
#endif
extern "C" {
MATH exp(double); MATH expm1(double); MATH log(double); MATH log1p(double); MATH pow(double, double);
MATH tanh(double); MATH sin(double); MATH cos(double); MATH atan(double); MATH asinh(double);
MATH erf(double); MATH erfc(double);
}
#define INLINE static inline __attribute__((always_inline))

// exp() leaves its vector path beyond +-700, where the sigmoid is 0 or 1 anyway.
INLINE double sigmoid(double x) { return 1 / (1 + exp(x < -700 ? 700 : x > 700 ? -700 : -x)); }

// For x > 0: Stirling's series, with a small x shifted up by 12 first. libm's own is not vectorised.
INLINE double log_gamma(double x) {
  const bool small = x < 12;
  const double y = small ? x + 12 : x, r = 1 / y, s = r * r;
  const double shift = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6) * (x + 7) * (x + 8) * (x + 9) *
                       (x + 10) * (x + 11);
  const double series = 1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s * (1. / 1188 - s * 691. / 360360))));
  return (y - 0.5) * log(y) - y + 0.91893853320467274 + r * series - log(small ? shift : 1);
}

// Action, contract, parameters, the rule's nodes [columns][count], the model's constants, and the outputs.
#define KERNEL(name)                                                                                         \
  static void name(const double *__restrict a, const double *__restrict t, const double *__restrict p,       \
                   const double *__restrict x, Index count, const double *__restrict k, double *__restrict out)

// A kernel over points begin..end. Each run of `group` points shares one contract and one lane.
#define OVER_POINTS(name, outputs)                                                                              \
  extern "C" void name##_points(Index begin, Index end, Index group, const Index *lanes, const double *a,       \
                                const double *t, const double *p, const double *x, const Index *table,          \
                                Index count, const double *k, double *out) {                                    \
    for (Index i = begin; i < end; ++i) {                                                                       \
      const Index row = i / group, lane = lanes[row];                                                           \
      name(a + i * N, t + row * M, p + lane * P, x + table[lane] * COLUMNS * count, count, k, out + i * outputs); \
    }                                                                                                           \
  }

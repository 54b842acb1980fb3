// Mathematics for every kind of kernel. It includes no header, which keeps compilation to a fraction of a second.
// The special functions have no branches, so that loops over them are vectorised; libm's own are not.
typedef long long Index;

#ifdef VECTOR_MATH  // glibc has vector versions of these
#define MATH __attribute__((simd("notinbranch"), const, nothrow)) double
#else
#define MATH __attribute__((const, nothrow)) double
#endif
extern "C" {
MATH exp(double); MATH expm1(double); MATH log(double); MATH log1p(double); MATH pow(double, double);
MATH sin(double); MATH cos(double); MATH tan(double); MATH sinh(double); MATH cosh(double); MATH tanh(double);
MATH asin(double); MATH acos(double); MATH atan(double); MATH asinh(double); MATH acosh(double); MATH atanh(double);
MATH atan2(double, double); MATH erf(double); MATH erfc(double);
__attribute__((const, nothrow)) double fmod(double, double);
}
#define INLINE static inline __attribute__((always_inline))
constexpr double PI = 3.14159265358979324, ROOT_PI = 1.77245385090551603, ROOT_TWO = 1.41421356237309505;
constexpr double INFINITE = __builtin_inf();
constexpr int SERIES_FROM = 12;  // where Stirling's series, cut as below, is exact to rounding
// Written out for j = 0 to 11, since a loop inside them would keep the outer one from being vectorised.
#define TWELVE_TIMES(step) step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7) step(8) step(9) step(10) step(11)

// One test at a time: a combined one can keep the compiler from vectorising the loop.
INLINE double times(double x, double y) {
  const double product = x * y, unless_x = x == 0 ? 0 : product;
  return y == 0 ? 0 : unless_x;
}
INLINE double beats(double x, double y) {
  const double larger = x > y ? 1 : 0;
  return x != x ? 1 : larger;
}

// exp() leaves its vector path beyond +-700, where the sigmoid is 0 or 1 anyway.
INLINE double sigmoid(double x) { return 1 / (1 + exp(x < -700 ? 700 : x > 700 ? -700 : -x)); }

// |sin(pi x)| by its Taylor series, which is far cheaper than sin() and exactly 0 at whole numbers.
INLINE double abs_sin_pi(double x) {
  const double z = PI * __builtin_fabs(x - __builtin_rint(x));
  double series = 1;
#define TAYLOR_TERM(j) series = 1 - z * z * series * (1. / ((24 - 2 * j) * (25 - 2 * j)));
  TWELVE_TIMES(TAYLOR_TERM)
  return z * series;
}

// Stirling's series, after reflecting a negative argument and shifting a small one up.
INLINE double log_gamma(double given) {
  const double x = given < 0 ? 1 - given : given;
  const double y = x < SERIES_FROM ? x + SERIES_FROM : x, r = 1 / y, s = r * r;
  double shift = 1;
#define RISING_FACTOR(j) shift *= x + j;
  TWELVE_TIMES(RISING_FACTOR)
  const double series = 1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s * (1. / 1188 - s * (691. / 360360)))));
  const double stirling = (y - 0.5) * log(y) - y + 0.91893853320467274 + r * series;
  const double factor = (x < SERIES_FROM ? shift : 1) * (given < 0 ? PI / abs_sin_pi(given) : 1);
  const double value = stirling - log(factor);
  return x == INFINITE ? x : given < 0 ? -value : value;
}

// The derivative of log_gamma of order n + 1, in the same way.
template <int n> INLINE double polygamma(double given) {
  const double x = given < 0 ? 1 - given : given, y = x + SERIES_FROM, r = 1 / y, s = r * r;
  double shift = 0, u;
#define POLE(j) u = 1 / (x + j), shift += n == 0 ? -u : n == 1 ? u * u : n == 2 ? -2 * u * u * u : 6 * u * u * u * u;
  TWELVE_TIMES(POLE)
  const double value = shift + (
      n == 0 ? log(y) - r / 2 - s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s * (1. / 132 - s * (691. / 32760))))))
    : n == 1 ? r + s / 2 + r * s * (1. / 6 - s * (1. / 30 - s * (1. / 42 - s * (1. / 30 - s * (5. / 66 - s * (691. / 2730))))))
    : n == 2 ? -s * (1 + r + s * (1. / 2 - s * (1. / 6 - s * (1. / 6 - s * (3. / 10 - s * (5. / 6 - s * (691. / 210)))))))
    : r * s * (2 + 3 * r + s * (2 - s * (1 - s * (4. / 3 - s * (3 - s * (10 - s * (691. / 15))))))));
  const double c = PI / tan(PI * (given - __builtin_rint(given))), q = PI * PI + c * c;
  const double reflected = n == 0 ? (c == INFINITE ? c - c : value - c)
                         : n == 1 ? q - value : n == 2 ? value - 2 * c * q : 2 * q * (q + 2 * c * c) - value;
  return given < 0 ? reflected : value;
}

// exp(x^2) erfc(x), by its asymptotic series where erfc() would underflow.
INLINE double erfcx(double x) {
  const double near = x > 25 ? 25 : x, s = 0.5 / (x * x);
  const double series = 1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s * (1 - 9 * s * (1 - 11 * s)))));
  const double direct = exp(near * near) * erfc(near);
  return x > 25 ? series / (x * ROOT_PI) : direct;
}

INLINE double halley_step(double x, double tail) {
  const double half = exp(x * x / 4), step = (erfc(-x / ROOT_TWO) / 2 - tail) * half * half * (ROOT_TWO * ROOT_PI);
  return x - step / (1 + x * step / 2);
}

// The normal quantile: Hastings' estimate, good to 5e-4, and two of Halley's steps.
INLINE double ndtri(double p) {
  const double tail = p > 0.5 ? 1 - p : p, t = __builtin_sqrt(-2 * log(tail));
  double x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t;
  x = halley_step(halley_step(x, tail), tail);
  x = tail == 0 ? -INFINITE : tail == 0.5 ? 0 : x;
  return p > 0.5 ? -x : x;
}

// Near 0, a Newton step restores the digits that 1 - y loses.
INLINE double erfinv(double y) {
  const double size = __builtin_fabs(y), x = -ndtri((1 - size) / 2) / ROOT_TWO;
  const double polished = x - (erf(x) - size) * exp(x * x) * (ROOT_PI / 2);
  return __builtin_copysign(size < 0.5 ? polished : x, y);
}

// The regularised incomplete gamma function, lower or upper: a series up to a + 1, and Lentz's continued fraction
// beyond. Their lengths vary, so a loop that calls this is not vectorised.
static inline double incomplete_gamma(double a, double x, bool upper) {
  if (!(a > 0 && x > 0 && x < INFINITE)) return a > 0 && x >= 0 ? (x > 0) != upper : a == 0 && x > 0 ? !upper : __builtin_nan("");
  constexpr double EPSILON = 2.3e-16;
  constexpr int MAX_TERMS = 100000;  // about 8 sqrt(a) are needed
  const double scale = exp(a * log(x) - x - log_gamma(a));
  if (x < a + 1) {
    double term = 1 / a, sum = term;
    for (int j = 1; j < MAX_TERMS && term > EPSILON * sum; ++j) sum += term *= x / (a + j);
    return upper ? 1 - scale * sum : scale * sum;
  }
  double b = x + 1 - a, c = INFINITE, d = 1 / b, fraction = d, change = 0;
  for (int j = 1; j < MAX_TERMS && __builtin_fabs(change - 1) > EPSILON; ++j) {
    b += 2, d = 1 / (b + j * (a - j) * d), c = b + j * (a - j) / c;
    fraction *= change = c * d;
  }
  return upper ? scale * fraction : 1 - scale * fraction;
}
INLINE double igamma(double a, double x) { return incomplete_gamma(a, x, false); }
INLINE double igammac(double a, double x) { return incomplete_gamma(a, x, true); }

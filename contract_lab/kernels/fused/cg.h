// Conjugate gradients around a generated product. Operator.solve in numerics/cg.py is the plain version.
enum { X, RESIDUAL, DIRECTION, PRODUCT, RHS, SCALING };  // the buffers of the loops below

#define CG_LOOP(name, statements)                                                                            \
  template <bool scaled> LOOP(name) {                                                                        \
    double *x = b[X], *r = b[RESIDUAL], *d = b[DIRECTION], left = 0, rho = 0;                                \
    const double *product = b[PRODUCT], *rhs = b[RHS], *scaling = b[SCALING], step = k[0];                   \
    _Pragma("omp simd reduction(+:left,rho)") for (Index i = begin; i < end; ++i) { statements; }            \
    results[0] = left, results[1] = scaled ? rho : left;                                                     \
  }
#define SCALED(value) (scaled ? value * scaling[i] : value)
CG_LOOP(start, const double e = rhs[i]; x[i] = 0; r[i] = e; d[i] = SCALED(e); left += e * e; rho += e * SCALED(e))
CG_LOOP(advance, const double e = r[i] - step * product[i]; x[i] += step * d[i]; r[i] = e; left += e * e; rho += e * SCALED(e))
CG_LOOP(turn, d[i] = SCALED(r[i]) + step * d[i])

// `multiply` reads DIRECTION, and writes PRODUCT and `curvature`. The report is the relative residual, whether the
// last direction had no positive curvature, and the number of products.
extern "C" void solve(const Context *c, void (*multiply)(const Context *), const double *curvature, double **vectors,
                      Index length, Index steps, double relative, double *report) {
  const bool scaled = vectors[SCALING];
  double step = 0, sums[2];
  const Context own = {vectors, 0, &step, c->parallel, c->threads};
  sweep(own, scaled ? start<true> : start<false>, length, 2, 2, sums);
  const double first = sums[0];
  double left = first, rho = sums[1];
  Index taken = 0;
  bool indefinite = false;
  while (taken < steps && left > relative * relative * first) {
    if (taken) sweep(own, scaled ? turn<true> : turn<false>, length, 0, 0, sums);
    multiply(c), ++taken;
    if ((indefinite = !(*curvature > 0))) break;
    step = rho / *curvature;
    sweep(own, scaled ? advance<true> : advance<false>, length, 2, 2, sums);
    step = sums[1] / rho, left = sums[0], rho = sums[1];
  }
  report[0] = first ? __builtin_sqrt(left / first) : 0, report[1] = indefinite, report[2] = taken;
}

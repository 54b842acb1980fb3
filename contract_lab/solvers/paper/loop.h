// Algorithms 1 to 5 for one lane at a time, over the kernels `incentive` and `slopes`. eager.py is the plain version.

struct Settings { double inner_steps, inner_step_size, inner_tolerance, cg_steps, cg_tolerance, damping, clip, outer_step_size; };
struct Slopes { double incentive[N], u1_a[N], u1_t[M], u2_aa[N][N], u2_at[N][M]; };

INLINE double clamp(double x, double lower, double upper) { return x < lower ? lower : x > upper ? upper : x; }

template <int size> INLINE double dot(const double *x, const double *y) {
  double sum = 0;
  for (int i = 0; i < size; ++i) sum += x[i] * y[i];
  return sum;
}

// Algorithm 2, where `gradient(call)` is the incentive at the present a. Returns the number of moves.
template <class Gradient>
INLINE Index ascend(const Settings &s, double *a, const double *lower, const double *upper, bool draws_anew,
                    Gradient gradient) {
  Index call = 0;
  for (; call < s.inner_steps; ++call) {
    const double *g = gradient(call);
    if (__builtin_sqrt(dot<N>(g, g)) <= s.inner_tolerance) break;
    bool moved = draws_anew;
    for (int i = 0; i < N; ++i) {
      const double next = clamp(a[i] + s.inner_step_size * g[i], lower[i], upper[i]);
      moved |= next != a[i];
      a[i] = next;
    }
    if (!moved) break;  // held at a bound: every further step would be this one again
  }
  return call;
}

INLINE bool is_at_rest(Settings s, const double *a, const double *lower, const double *upper, const double *incentive) {
  double trial[N];
  __builtin_memcpy(trial, a, sizeof trial);
  s.inner_steps = 1;
  return !ascend(s, trial, lower, upper, false, [&](Index) { return incentive; });
}

constexpr double ROUNDING = 0x1p-50;  // relative; less than the ascent's own additions lose

// Algorithm 2 for a scalar action, whose moves are mostly so short that a cubic gives the incentive to rounding. Then
// one pass over the sample serves every call. `pass` fills `at`, which is needed at the last action anyway, and that
// tests the cubic at its farthest point. If it fails, as when a draw crosses a kink, a is put back and -1 returned.
template <class Pass>
INLINE Index ascend_on_cubic(const Settings &s, double *a, const double *lower, const double *upper,
                             const double *derivatives, const Slopes &at, Pass pass) {
  const double start = *a, *d = derivatives;
  double g, reach = 0;
  auto cubic = [&](Index) {
    const double h = *a - start;
    if (__builtin_fabs(h) > reach) reach = __builtin_fabs(h);
    g = d[0] + h * (d[1] + h * (d[2] / 2 + h * (d[3] / 6)));
    return &g;
  };
  const Index moves = ascend(s, a, lower, upper, false, cubic);
  pass();
  const double drift = __builtin_fabs(*cubic(moves) - at.incentive[0]) * s.inner_step_size * moves;
  if (reach == __builtin_fabs(*a - start) && drift <= ROUNDING * __builtin_fabs(*a)) return moves;
  *a = start;
  return -1;
}

// `draws` is [periods][slots][COLUMNS][count], from the period that holds step `begin`.
static void run_lane(const Settings s, Index begin, Index end, double *state, const double *lower, const double *upper,
                     const double *p, const double *draws, Index count, Index refresh, Index slots, const double *k) {
  double z[N + M], before[N + M], *a = z, *t = z + N;
  __builtin_memcpy(z, state, sizeof z);
  const Index inner_steps = s.inner_steps;
  bool settled = false;
  for (Index step = begin; step < end; ++step) {
    const Index period = step / refresh;
    const double *payloads = draws + (period - begin / refresh) * slots * COLUMNS * count;
    auto draw = [&](Index call) { return slots == 1 ? payloads : payloads + call * COLUMNS * count; };
    __builtin_memcpy(before, z, sizeof z);

    Slopes at;
    auto pass = [&] { slopes(a, t, p, draw(inner_steps), count, k, (double *)&at); };
    Index moves = -1;
    if (settled && slots == 1) {  // an agent who had nothing to do last step probably has nothing now
      pass();
      if (is_at_rest(s, a, lower, upper, at.incentive)) moves = 0;
    }
#ifdef HAS_CUBIC
    if (moves < 0) {
      double derivatives[4];
      incentive_cubic(a, t, p, payloads, count, k, derivatives);
      moves = ascend_on_cubic(s, a, lower, upper, derivatives, at, pass);
    }
#endif
    if (moves < 0) {
      moves = ascend(s, a, lower, upper, slots > 1, [&](Index call) {
        incentive(a, t, p, draw(call), count, k, at.incentive);
        return at.incentive;
      });
      pass();
    }
    settled = moves == 0;
    Slopes mixed, curved;
    if (slots > 1) slopes(a, t, p, draw(inner_steps + 1), count, k, (double *)&mixed);
    const Slopes &agent = slots > 1 ? mixed : at;

    double is_free[N], v[N], residual[N], direction[N], product[N];
    for (int i = 0; i < N; ++i) {
      is_free[i] = !((a[i] <= lower[i] && agent.incentive[i] <= 0) || (a[i] >= upper[i] && agent.incentive[i] >= 0));
      v[i] = 0;
      direction[i] = residual[i] = -at.u1_a[i] * is_free[i];
    }
    double rho = dot<N>(residual, residual);
    for (Index j = 0; j < s.cg_steps && __builtin_sqrt(rho) > s.cg_tolerance; ++j) {
      if (slots > 1) slopes(a, t, p, draw(inner_steps + 2 + j), count, k, (double *)&curved);
      for (int i = 0; i < N; ++i)
        product[i] = s.damping * direction[i] - is_free[i] * dot<N>((slots > 1 ? curved : at).u2_aa[i], direction);
      const double alpha = rho / dot<N>(direction, product), previous = rho;
      for (int i = 0; i < N; ++i) v[i] += alpha * direction[i], residual[i] -= alpha * product[i];
      rho = dot<N>(residual, residual);
      for (int i = 0; i < N; ++i) direction[i] = residual[i] + rho / previous * direction[i];
    }

    double hypergradient[M];
    for (int j = 0; j < M; ++j) {
      hypergradient[j] = at.u1_t[j];
      for (int i = 0; i < N; ++i) hypergradient[j] -= agent.u2_at[i][j] * v[i];
    }
    const double norm = __builtin_sqrt(dot<M>(hypergradient, hypergradient)), scale = norm > s.clip ? s.clip / norm : 1;
    for (int j = 0; j < M; ++j)
      t[j] = clamp(t[j] + s.outer_step_size * (hypergradient[j] * scale), lower[N + j], upper[N + j]);

    // A step that changed no bit would repeat until the payload does.
    if (!__builtin_memcmp(before, z, sizeof z)) step = (period + 1) * refresh - 1;
  }
  __builtin_memcpy(state, z, sizeof z);
}

// Each thread calls this and takes the next lane that is free, since lanes differ widely in cost.
extern "C" void run_lanes(Index *next, Index lanes, const Settings *settings, Index begin, Index end, double *state,
                          const double *lower, const double *upper, const double *p, const double *draws,
                          const Index *table, Index table_size, Index count, Index refresh, Index slots,
                          const double *k) {
  for (Index lane; (lane = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < lanes;)
    run_lane(*settings, begin, end, state + lane * (N + M), lower + lane * (N + M), upper + lane * (N + M),
             p + lane * P, draws + table[lane] * table_size, count, refresh, slots, k);
}

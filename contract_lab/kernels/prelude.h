// The two forms of a model's kernel.

// Action, contract, parameters, the rule's nodes [columns][count], the model's constants, and the outputs.
#define KERNEL(name)                                                                                         \
  static void name(const double *__restrict a, const double *__restrict t, const double *__restrict p,       \
                   const double *__restrict x, Index count, const double *__restrict k, double *__restrict out)

// A kernel over points begin..end. Each run of `group` points shares one contract and one lane.
#define OVER_POINTS(name, outputs)                                                                              \
  extern "C" void name##_points(Index begin, Index end, Index group, const Index *lanes, const double *a,       \
                                const double *t, const double *p, const double *x, const Index *table,          \
                                Index count, const double *k, double *out) {                                    \
    for (Index i = begin, row = begin / group; i < end; ++row) {                                                \
      const Index lane = lanes[row], stop = end < (row + 1) * group ? end : (row + 1) * group;                  \
      const double *contract = t + row * M, *params = p + lane * P, *nodes = x + table[lane] * COLUMNS * count; \
      for (; i < stop; ++i) name(a + i * N, contract, params, nodes, count, k, out + i * outputs);              \
    }                                                                                                           \
  }

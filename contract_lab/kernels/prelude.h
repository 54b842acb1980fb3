// The two forms of a model's kernel.

// Action, contract, parameters, the rule's nodes [columns][count], the model's constants, and the outputs.
#define KERNEL(name)                                                                                         \
  static void name(const double *__restrict a, const double *__restrict t, const double *__restrict p,       \
                   const double *__restrict x, Index count, const double *__restrict k, double *__restrict out)

// A kernel over rows begin..end. The `group` points of a row share one contract and one lane.
#define OVER_POINTS(name, outputs, across_points)                                                               \
  extern "C" void name##_points(Index begin, Index end, Index group, const Index *lanes, const double *a,       \
                                const double *t, const double *p, const double *x, const Index *table,          \
                                Index count, const double *k, double *out) {                                    \
    for (Index row = begin; row < end; ++row) {                                                                 \
      const double *contract = t + row * M, *params = p + lanes[row] * P;                                       \
      const double *nodes = x + table[lanes[row]] * COLUMNS * count;                                            \
      across_points for (Index i = row * group; i < (row + 1) * group; ++i)                                     \
        name(a + i * N, contract, params, nodes, count, k, out + i * outputs);                                  \
    }                                                                                                           \
  }
#define VECTORISED _Pragma("omp simd")
#define ONE_BY_ONE

// Runs a graph that would take too long to compile, WIDTH copies at once: `split` copies for each point, which share
// out its samples. OPERATIONS holds a case for each operation, and interpreter.py writes the program.
constexpr int WIDTH = 32;
typedef double Register[WIDTH];
struct Instruction { int code, to, x, y, z; };
enum { CONSTANT, ACTION, CONTRACT, PARAMETER, SAMPLE, CLEAR, ACCUMULATE, NEXT_SAMPLE, GATHER, STORE };

#define IN_RULE (sample + own[l] < count)
#define EACH(value) _Pragma("omp simd") for (int l = 0; l < WIDTH; ++l) r[step.to][l] = value; break;

// As a kernel over points. Then come the program, the sizes that a compiled kernel knows, and the registers.
extern "C" void interpret(Index begin, Index end, Index group, const Index *lanes, const double *a, const double *t,
                          const double *p, const double *x, const Index *table, Index count, const double *k,
                          double *out, const Instruction *program, Index length, Index n, Index m, Index params,
                          Index columns, Index outputs, Index split, Register *r) {
  for (Index first = begin; first < end; first += WIDTH / split) {
    Index point[WIDTH], row[WIDTH], lane[WIDTH], own[WIDTH], sample = 0;
    for (int l = 0; l < WIDTH; ++l) {
      point[l] = first + l / split < end ? first + l / split : end - 1, own[l] = l % split;
      row[l] = point[l] / group, lane[l] = lanes[row[l]];
    }
    for (Index position = 0; position < length; ++position) {
      const Instruction step = program[position];
      switch (step.code) {
        case CONSTANT: EACH(k[step.x])
        case ACTION: EACH(a[point[l] * n + step.x])
        case CONTRACT: EACH(t[row[l] * m + step.x])
        case PARAMETER: EACH(p[lane[l] * params + step.x])
        case SAMPLE: EACH(x[(table[lane[l]] * columns + step.x) * count + (IN_RULE ? sample + own[l] : 0)])
        case CLEAR: EACH(0)
        case ACCUMULATE: EACH(r[step.to][l] + (IN_RULE ? r[step.x][l] : 0))
        case NEXT_SAMPLE:
          if ((sample += split) < count) position -= step.x + 1;
          else sample = 0;
          break;
        case GATHER:
          for (double *copies = r[step.to]; copies < r[step.to] + WIDTH; copies += split) {
            double sum = 0;
            for (int j = 0; j < split; ++j) sum += copies[j];
            for (int j = 0; j < split; ++j) copies[j] = sum;
          }
          break;
        case STORE:
          for (int l = 0; l < WIDTH; l += split) out[point[l] * outputs + step.to] = r[step.x][l];
          break;
        OPERATIONS
      }
    }
  }
}

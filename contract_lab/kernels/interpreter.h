// Runs a graph that would take too long to compile, on WIDTH points at once. OPERATIONS holds a case for each of its
// operations, and interpreter.py writes the program.
constexpr int WIDTH = 32;
typedef double Register[WIDTH];
struct Instruction { int code, to, x, y, z; };
enum { CONSTANT, ACTION, CONTRACT, PARAMETER, SAMPLE, CLEAR, ACCUMULATE, NEXT_SAMPLE, STORE };

#define EACH(value) _Pragma("omp simd") for (int l = 0; l < WIDTH; ++l) r[step.to][l] = value; break;

// As a kernel over points. Then come the program, the sizes that a compiled kernel knows, and the registers.
extern "C" void interpret(Index begin, Index end, Index group, const Index *lanes, const double *a, const double *t,
                          const double *p, const double *x, const Index *table, Index count, const double *k,
                          double *out, const Instruction *program, Index length, Index n, Index m, Index params,
                          Index columns, Index outputs, Register *r) {
  for (Index first = begin; first < end; first += WIDTH) {
    Index point[WIDTH], row[WIDTH], lane[WIDTH], sample = 0;
    for (int l = 0; l < WIDTH; ++l) {
      point[l] = first + l < end ? first + l : end - 1;
      row[l] = point[l] / group, lane[l] = lanes[row[l]];
    }
    for (Index position = 0; position < length; ++position) {
      const Instruction step = program[position];
      switch (step.code) {
        case CONSTANT: EACH(k[step.x])
        case ACTION: EACH(a[point[l] * n + step.x])
        case CONTRACT: EACH(t[row[l] * m + step.x])
        case PARAMETER: EACH(p[lane[l] * params + step.x])
        case SAMPLE: EACH(x[(table[lane[l]] * columns + step.x) * count + sample])
        case CLEAR: EACH(0)
        case ACCUMULATE: EACH(r[step.to][l] + r[step.x][l])
        case NEXT_SAMPLE:
          if (++sample < count) position -= step.x + 1;
          else sample = 0;
          break;
        case STORE:
          for (int l = 0; l < WIDTH; ++l) out[point[l] * outputs + step.to] = r[step.x][l];
          break;
        OPERATIONS
      }
    }
  }
}

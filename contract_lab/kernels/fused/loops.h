// Runs generated loops over blocks of a vector. Sums are taken in the same order for any number of threads.
constexpr Index BLOCK = 2048;          // short runs keep a sum's rounding near that of torch's pairwise one
constexpr Index SHARES = 32;           // of a long vector, which threads take in turn
constexpr Index THREADED_FROM = 65536; // entries, below which waking a thread costs more than it saves
constexpr int MAX_RESULTS = 64;

struct Context {
  double **b;       // buffers
  const Index *s;   // lengths, offsets and strides
  const double *k;  // constants
  void (*parallel)(void (*)(void *), void *, unsigned, unsigned);  // OpenMP's, from the pool that torch has; or null
  Index threads;
};
// A loop's results are its sums and then its maxima.
#define LOOP(name) static void name(double *const *b, const Index *s, const double *k, Index begin, Index end, double *results)
typedef void (*Loop)(double *const *, const Index *, const double *, Index, Index, double *);

struct Job {
  Context c;
  Loop loop;
  Index length, sums, count, shares, next;
  double results[SHARES][MAX_RESULTS];
};

static void clear(const Job &job, double *results) {
  for (Index j = 0; j < job.count; ++j) results[j] = j < job.sums ? 0 : -INFINITE;
}

static void merge(const Job &job, double *results, const double *part) {
  for (Index j = 0; j < job.count; ++j)
    results[j] = j < job.sums ? results[j] + part[j] : part[j] > results[j] ? part[j] : results[j];
}

static void take_shares(void *given) {
  Job &job = *(Job *)given;
  const Index blocks = (job.length + BLOCK - 1) / BLOCK;
  for (Index share; (share = __atomic_fetch_add(&job.next, 1, __ATOMIC_RELAXED)) < job.shares;) {
    double results[MAX_RESULTS], part[MAX_RESULTS];
    clear(job, results);
    for (Index block = blocks * share / job.shares; block < blocks * (share + 1) / job.shares; ++block) {
      const Index begin = block * BLOCK;
      job.loop(job.c.b, job.c.s, job.c.k, begin, begin + BLOCK < job.length ? begin + BLOCK : job.length, part);
      merge(job, results, part);
    }
    for (Index j = 0; j < job.count; ++j) job.results[share][j] = results[j];
  }
}

__attribute__((noinline)) static void sweep(Context c, Loop loop, Index length, Index sums, Index count, double *results) {
  Job job;
  job.c = c, job.loop = loop, job.length = length, job.sums = sums, job.count = count, job.next = 0;
  job.shares = length < THREADED_FROM ? 1 : SHARES;
  if (job.shares > 1 && c.threads > 1 && c.parallel) c.parallel(take_shares, &job, c.threads, 0);
  else take_shares(&job);
  clear(job, results);
  for (Index share = 0; share < job.shares; ++share) merge(job, results, job.results[share]);
}

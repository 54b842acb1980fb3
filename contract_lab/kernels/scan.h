// The agent's utility over a cover of his actions, reduced to its best local maxima while it is still in the cache.

constexpr Index STRETCH = 32;  // points of a line that one vectorised test can pass over

// Puts a maximum among the `places` best so far, which are in falling order. A tie goes to the earlier point.
static void rank(double value, Index point, Index places, double *best, Index *index) {
  Index place = places - 1;
  for (; place > 0 && best[place - 1] < value; --place) best[place] = best[place - 1], index[place] = index[place - 1];
  best[place] = value, index[place] = point;
}

static bool has_maximum(const double *values, double least) {
  Index found = 0;
#pragma omp simd reduction(| : found)
  for (Index i = 0; i < STRETCH; ++i)
    found |= (values[i] > least) & !(values[i - 1] > values[i]) & !(values[i + 1] > values[i]);
  return found;
}

// Row r scans the cover `cover_of[r]`. With a `degree` of 0 that is a line, and otherwise `neighbours` is
// [points][degree]. `values` is room for one row. `best` comes filled with -inf, and a NaN is never a maximum.
extern "C" void agent_maxima(Index begin, Index end, Index points, const Index *lanes, const double *covers,
                             const Index *cover_of, const Index *neighbours, Index degree, const double *t,
                             const double *p, const double *x, const Index *table, Index count, const double *k,
                             double *values, Index places, double *best, Index *index) {
  for (Index row = begin; row < end; ++row) {
    const double *cover = covers + cover_of[row] * points * N;
    agent_value_points(0, 1, points, lanes + row, cover, t + row * M, p, x, table, count, k, values);
    double *own = best + row * places;
    for (Index i = 0; i < points; ++i) {
      const double least = own[places - 1];
      while (!degree && i % STRETCH == 1 && i + STRETCH < points && !has_maximum(values + i, least)) i += STRETCH;
      const double value = values[i];
      bool beaten = !(value > least);
      if (!degree) beaten = beaten || (i > 0 && values[i - 1] > value) || (i + 1 < points && values[i + 1] > value);
      for (Index j = 0; j < degree && !beaten; ++j) beaten = values[neighbours[i * degree + j]] > value;
      if (!beaten) rank(value, i, places, own, index + row * places);
    }
  }
}

/* The matrix kernels and look-ups of a traced step, on single numbers.
 * Whoever includes this defines KERNEL, EACH(i, count) and BARRIER. The iterations of an EACH are
 * independent, so several threads may divide them. They then wait for one another at BARRIER. */

INLINE void copy(T *to, const T *from, int size) { EACH(j, size) to[j] = from[j]; }

KERNEL void product(Result c, View a, View b) {
  EACH(entry, c.rows * c.columns) {
    const int i = entry / c.columns, j = entry % c.columns;
    T sum = 0;
    for (int k = 0; k < a.columns; ++k) sum += AT(a, i, k) * AT(b, k, j);
    c.data[entry] = sum;
  }
}

KERNEL void solve(Result x, View lower, View b) {
  EACH(j, x.columns) {
    for (int i = 0; i < x.rows; ++i) {
      T rest = AT(b, i, j);
      for (int k = 0; k < i; ++k) rest -= AT(lower, i, k) * TO(x, k, j);
      TO(x, i, j) = rest / AT(lower, i, i);
    }
  }
}

KERNEL void cholesky(Result u, View matrix) {
  for (int i = 0; i < u.rows; ++i) {
    T square = AT(matrix, i, i);
    for (int k = 0; k < i; ++k) square -= TO(u, k, i) * TO(u, k, i);
    EACH(j, u.rows) {
      T rest = AT(matrix, i, j);
      for (int k = 0; k < i && i <= j; ++k) rest -= TO(u, k, i) * TO(u, k, j);
      TO(u, i, j) = j < i ? 0 : rest / sqrt_(square);
    }
    BARRIER;
  }
}

/* The upper Cholesky factor of D'D + diag(variances), by the modified Gram-Schmidt method. A
 * column that the earlier ones explain to within its tolerance gets a row of zeros. */
KERNEL void triangularise(Result u, View d, View variances, View tolerance, T *scratch) {
  const Result rest = result(scratch, d.rows + u.rows, u.rows);
  EACH(entry, rest.rows * rest.columns) {
    const int i = entry / rest.columns, j = entry % rest.columns;
    scratch[entry] = i < d.rows ? AT(d, i, j) : i - d.rows == j ? sqrt_(AT(variances, 0, j)) : 0;
  }
  BARRIER;
  for (int j = 0; j < u.rows; ++j) {
    const int count = d.rows + j + 1;
    T square = 0;
    for (int i = 0; i < count; ++i) square += TO(rest, i, j) * TO(rest, i, j);
    const int dependent = square <= AT(tolerance, 0, j) * AT(tolerance, 0, j);
    const T scale = dependent ? 0 : 1 / square, pivot = dependent ? square * 0 : sqrt_(square);
    EACH(k, u.rows) {
      T projection = 0;
      for (int i = 0; i < count && j < k; ++i) projection += TO(rest, i, j) * TO(rest, i, k);
      projection *= scale;
      for (int i = 0; i < count && j < k; ++i) TO(rest, i, k) -= projection * TO(rest, i, j);
      TO(u, j, k) = k < j ? 0 : k == j ? pivot : projection * pivot;
    }
    BARRIER;
  }
}

/* Z = (D / U)' has orthonormal rows, once the variances' columns stand beside it. A pivot that
 * cancelled most of its column magnifies the rounding in them, which Gram-Schmidt takes out. */
KERNEL void reorthogonalise(Result z, View plain, View u, View variances, T *scratch) {
  const Result beside = result(scratch, z.rows, z.rows);
  EACH(entry, z.rows * z.columns) z.data[entry] = AT(plain, entry / z.columns, entry % z.columns);
  BARRIER;
  EACH(once, 1) {
    int cancelled = 0;
    for (int j = 1; j < z.rows; ++j) {
      T above = 0;
      for (int i = 0; i < j; ++i) above += AT(u, i, j) * AT(u, i, j);
      cancelled |= AT(u, j, j) * AT(u, j, j) < above / 1024;
    }
    for (int j = 0; j < z.rows && cancelled; ++j)
      for (int k = 0; k <= j; ++k) {
        T rest = k == j ? sqrt_(AT(variances, 0, j)) : 0;
        for (int i = k; i < j; ++i) rest -= AT(u, i, j) * TO(beside, i, k);
        TO(beside, j, k) = rest / AT(u, j, j);
      }
    for (int j = 1; j < z.rows && cancelled; ++j)
      for (int i = 0; i < j; ++i) {
        T dot = 0;
        for (int k = 0; k < z.columns; ++k) dot += TO(z, i, k) * TO(z, j, k);
        for (int k = 0; k <= i; ++k) dot += TO(beside, i, k) * TO(beside, j, k);
        for (int k = 0; k < z.columns; ++k) TO(z, j, k) -= dot * TO(z, i, k);
        for (int k = 0; k <= i; ++k) TO(beside, j, k) -= dot * TO(beside, i, k);
      }
  }
}

KERNEL void take(Result to, View table, View index) {
  EACH(entry, to.rows * to.columns) {
    const T place = AT(index, 0, entry / to.columns);
    const int inside = place >= 0 && place < (T)table.rows;
    to.data[entry] = inside ? AT(table, (int)place, entry % to.columns) : NOT_A_NUMBER;
  }
}

KERNEL void put(Result to, View rows, View index) {
  EACH(j, to.columns) {
    for (int i = 0; i < to.rows; ++i) TO(to, i, j) = 0;
    for (int i = 0; i < rows.rows; ++i) {
      const T place = AT(index, 0, i);
      if (place >= 0 && place < (T)to.rows) TO(to, (int)place, j) += AT(rows, i, j);
    }
  }
}

KERNEL void search(Result to, View table, View targets, int right) {
  EACH(i, to.columns) {
    const T target = AT(targets, 0, i);
    int below = 0;
    for (int length = table.columns + 1; length > 1; length -= length / 2) {
      const T entry = AT(table, 0, below + length / 2 - 1);
      if (!(right ? entry > target : entry >= target)) below += length / 2;
    }
    to.data[i] = (T)below;
  }
}
INLINE void search_left(Result to, View table, View targets) { search(to, table, targets, 0); }
INLINE void search_right(Result to, View table, View targets) { search(to, table, targets, 1); }

KERNEL void cumulative_sum(Result to, View values) {
  EACH(once, 1) {
    double sum = 0; /* As torch sums on a CPU. */
    for (int i = 0; i < to.columns; ++i) to.data[i] = (T)(sum += (double)AT(values, 0, i));
  }
}

KERNEL void running_largest(Result to, View values) {
  EACH(once, 1) {
    T largest = AT(values, 0, 0);
    for (int i = 0; i < to.columns; ++i) to.data[i] = largest = max_(largest, AT(values, 0, i));
  }
}

/* The operations of a traced step on single numbers of type T. Truth values are 0 and 1.
 * Whoever includes this defines T, INLINE, and MATH(name), which is the library's function for T. */

#define OF_ONE(name, function) INLINE T name##_(T x) { return MATH(function)(x); }
#define OF_TWO(name) INLINE T name##_(T a, T b) { return MATH(name)(a, b); }
#define TRUTH(name, test) INLINE T name(T a, T b) { return (test) ? (T)1 : (T)0; }

OF_ONE(abs, fabs) OF_ONE(sqrt, sqrt) OF_ONE(norm, sqrt) OF_ONE(round, rint) OF_ONE(floor, floor)
OF_ONE(exp, exp) OF_ONE(expm1, expm1) OF_ONE(log, log) OF_ONE(log1p, log1p)
OF_ONE(sin, sin) OF_ONE(cos, cos) OF_ONE(tanh, tanh) OF_ONE(asin, asin) OF_ONE(acos, acos)
OF_ONE(asinh, asinh) OF_ONE(acosh, acosh) OF_ONE(erf, erf) OF_ONE(lgamma, lgamma)
OF_TWO(atan2) OF_TWO(pow) OF_TWO(fmod)
TRUTH(lt_, a < b) TRUTH(le_, a <= b) TRUTH(eq_, a == b) TRUTH(ne_, a != b)
TRUTH(and_, a != 0 && b != 0) TRUTH(or_, a != 0 || b != 0)

INLINE T where_(T test, T a, T b) { return test != 0 ? a : b; }
INLINE T max_(T a, T b) { return a > b || a != a ? a : b; }
INLINE T sigmoid_(T x) { return 1 / (1 + exp_(-x)); }

/* By its recurrence up to 10, and then Stirling's series. */
INLINE T digamma_(T x) {
  const T pi = (T)3.141592653589793;
  T sum = 0, z;
  if (x <= 0) sum = -pi / MATH(tan)(pi * x), x = 1 - x;
  for (; x < 10; x += 1) sum -= 1 / x;
  z = 1 / (x * x);
  return sum + log_(x) - 1 / (2 * x)
       - z * ((T)1 / 12 - z * ((T)1 / 120 - z * ((T)1 / 252 - z * ((T)1 / 240 - z / 132))));
}

/* A matrix to read, with its strides down and to the right, and a contiguous one to write. */
typedef struct { const T *data; int rows, columns, down, right; } View;
typedef struct { T *data; int rows, columns; } Result;

INLINE View view(const T *data, int rows, int columns, int down, int right) {
  const View matrix = {data, rows, columns, down, right};
  return matrix;
}
INLINE Result result(T *data, int rows, int columns) {
  const Result matrix = {data, rows, columns};
  return matrix;
}

#define AT(m, i, j) (m).data[(i) * (m).down + (j) * (m).right]
#define TO(m, i, j) (m).data[(i) * (m).columns + (j)]

// The operations of ir/elementary.py, on numbers and on vectors. Truth values are 0 and 1.
//
// A number goes to the C library. The common functions of a vector are Taylor series after a
// reduction of the argument, good to a few units in the last place.
#pragma once
#include "simd.h"

// Called, because a copy at every use would double the time to compile.
#define PURE KERNEL __attribute__((const))
#define BY_LIBRARY(name, function) \
  INLINE T name##_(T x) { return SINGLE ? __builtin_##function##f(x) : __builtin_##function(x); }
#define BY_LANE(name) KERNEL V name##_(V x) { for (int l = 0; l < W; ++l) x[l] = name##_(x[l]); return x; }
#define RARE(name) BY_LIBRARY(name, name) BY_LANE(name)
#define RARE_OF_TWO(name)                                                                     \
  INLINE T name##_(T a, T b) { return SINGLE ? __builtin_##name##f(a, b) : __builtin_##name(a, b); } \
  KERNEL V name##_(V a, V b) { for (int l = 0; l < W; ++l) a[l] = name##_(a[l], b[l]); return a; }
#define TRUTH(name, test) \
  template <class X> INLINE X name##_(X a, X b) { return (test) ? number<X>(1) : X{}; }

BY_LIBRARY(abs, fabs) BY_LIBRARY(sqrt, sqrt) BY_LIBRARY(round, rint) BY_LIBRARY(floor, floor)
BY_LIBRARY(exp, exp) BY_LIBRARY(expm1, expm1) BY_LIBRARY(log, log) BY_LIBRARY(log1p, log1p)
BY_LIBRARY(sin, sin) BY_LIBRARY(cos, cos) BY_LIBRARY(tanh, tanh)
RARE(asin) RARE(acos) RARE(asinh) RARE(acosh) RARE(erf) RARE(lgamma)
RARE_OF_TWO(atan2) RARE_OF_TWO(pow) RARE_OF_TWO(fmod)
TRUTH(lt, a < b) TRUTH(le, a <= b) TRUTH(eq, a == b) TRUTH(ne, a != b)
TRUTH(and, (a != 0) & (b != 0)) TRUTH(or, (a != 0) | (b != 0))

template <class X> INLINE X where_(X test, X a, X b) { return test != 0 ? a : b; }
template <class X> INLINE X max_(X a, X b) { return (a > b) | (a != a) ? a : b; }

constexpr int MANTISSA = SINGLE ? 23 : 52, BIAS = SINGLE ? 127 : 1023;
constexpr Integer SIGN = Integer(~0ULL << (8 * sizeof(T) - 1));
constexpr T INTEGERS_FROM = T(1LL << MANTISSA), SHIFT = T(1.5) * INTEGERS_FROM;

INLINE V abs_(V x) { return V(Bits(x) & ~SIGN); }
INLINE V with_sign_of(V x, V sign) { return V(Bits(x) | (Bits(sign) & SIGN)); }

INLINE V sqrt_(V x) {
#if defined(__AVX__)
  if constexpr (SINGLE) asm("vsqrtps %0, %0" : "+v"(x));
  else asm("vsqrtpd %0, %0" : "+v"(x));
#else
  EACH_LANE x[lane] = sqrt_(x[lane]);
#endif
  return x;
}
template <class X> INLINE X norm_(X x) { return sqrt_(x); }

INLINE V round_(V x) {
  const V size = abs_(x);
  return size < INTEGERS_FROM ? with_sign_of(size + INTEGERS_FROM - INTEGERS_FROM, x) : x;
}
INLINE V floor_(V x) { return round_(x) - lt_(x, round_(x)); }

// 1/FIRST! + x/(FIRST + STEP)! + ... up to LAST, by Horner's rule.
constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
template <int FIRST, int STEP, int LAST> INLINE V series(V x) {
  constexpr T coefficient = T(1 / factorial(FIRST));
  if constexpr (FIRST >= LAST) return splat(coefficient);
  else return coefficient + x * series<FIRST + STEP, STEP, LAST>(x);
}

// ln 2 in two parts, of which the first has few enough bits to be multiplied exactly.
constexpr T LN2_HIGH = 0x1.62e4p-1, LN2_LOW = 1.4286068203094172321e-6;

// exp(x) = (1 + rest) * half * other_half, where the two powers of two cannot overflow alone.
struct Exponential { V rest, half, other_half; };
INLINE Exponential exponential(V x) {
  constexpr T limit = SINGLE ? 110 : 760;
  x = x > limit ? splat(limit) : x < -limit ? splat(-limit) : x;
  const V shifted = x * T(1.4426950408889634) + SHIFT, k = shifted - SHIFT;
  const V r = x - k * LN2_HIGH - k * LN2_LOW;
  const Bits power = Bits(shifted) - Bits(splat(SHIFT)), half = power >> 1;
  return {r * series<1, 1, SINGLE ? 7 : 13>(r), V((half + BIAS) << MANTISSA), V((power - half + BIAS) << MANTISSA)};
}
// Within a loop over an array, where its constants can stay in registers.
INLINE V exp_inline_(V x) {
#if defined(__AVX512VL__)  // It scales by a power of two in one instruction.
  if constexpr (SINGLE) {
    asm("vminps %0, %1, %0\n\tvmaxps %0, %2, %0" : "+&v"(x) : "v"(splat(110)), "v"(splat(-110)));
    const V k = (x * T(1.4426950408889634) + SHIFT) - SHIFT;
    V value = series<0, 1, 7>(x - k * LN2_HIGH - k * LN2_LOW);
    asm("vscalefps %1, %0, %0" : "+v"(value) : "v"(k));
    return value;
  }
#endif
  const Exponential e = exponential(x);
  return (e.rest * e.half + e.half) * e.other_half;
}
INLINE T exp_inline_(T x) { return exp_(x); }
PURE V exp_(V x) { return exp_inline_(x); }
PURE V expm1_(V x) {
  const Exponential e = exponential(x);
  const V scale = e.half * e.other_half;
  return scale < INF ? e.rest * scale + (scale - 1) : (e.rest * e.half + e.half) * e.other_half;
}
INLINE V tanh_(V x) {
  const V grown = expm1_(-2 * abs_(x));
  return with_sign_of(abs_(grown) / (grown + 2), x);
}
template <class X> INLINE X sigmoid_(X x) { return 1 / (1 + exp_(-x)); }

// 1/K + x/(K + 2) + ..., the series of atanh.
template <int K> INLINE V odd_series(V x) {
  if constexpr (K >= (SINGLE ? 9 : 21)) return splat(T(1) / K);
  else return T(1) / K + x * odd_series<K + 2>(x);
}
PURE V log_(V x) {
  constexpr T least_normal = SINGLE ? 0x1p-126 : 0x1p-1022;
  const Bits tiny = x < least_normal, bits = Bits(tiny ? x * INTEGERS_FROM : x);
  const Bits power = (bits - Bits(splat(T(0.70710678118654752)))) >> MANTISSA;
  const V m = V(bits - (power << MANTISSA)), s = (m - 1) / (m + 1);
  const V k = V(power - (tiny & MANTISSA) + Bits(splat(SHIFT))) - SHIFT;
  const V value = k * LN2_HIGH + (k * LN2_LOW + 2 * s * odd_series<1>(s * s));
  return (x > 0) & (x < INF) ? value : x == 0 ? splat(-INF) : x > 0 ? x : splat(NOT_A_NUMBER);
}
INLINE V log1p_(V x) {
  const V sum = 1 + x;
  return (sum == 1) | (sum == INF) ? x : log_(sum) * (x / (sum - 1));
}

KERNEL V far_sine(V x, V near, T limit, int quarters) {
  for (int l = 0; l < W; ++l)
    if (abs_(x[l]) > limit) near[l] = quarters ? cos_(x[l]) : sin_(x[l]);
  return near;
}

// sin(x + QUARTERS * pi/2). Multiples of pi are taken off in parts that multiply exactly.
template <int QUARTERS> INLINE V sine(V x) {
  constexpr T limit = SINGLE ? 6000 : 1e6, half = T(0.5) * QUARTERS;
  const V shifted = (x * T(0.31830988618379067) + half) + SHIFT, k = shifted - SHIFT - half;
  V r = x - k * T(0x1.92p+1) - k * T(0x1.fb4p-11) - k * T(0x1.4442cp-23);
  r -= k * T(0x1.18469898cc517p-43);
  const V value = V(Bits(r * series<1, 2, SINGLE ? 13 : 21>(-r * r)) ^ (Bits(shifted) << (8 * sizeof(T) - 1)));
  return __builtin_expect(any(abs_(x) > limit), 0) ? far_sine(x, value, limit, QUARTERS) : value;
}
PURE V sin_(V x) { return sine<0>(x); }
PURE V cos_(V x) { return sine<1>(x); }

// By its recurrence up to 10, and then Stirling's series.
KERNEL T digamma_(T value) {
  double x = value, sum = 0;
  if (x <= 0) sum = -3.141592653589793 / __builtin_tan(3.141592653589793 * x), x = 1 - x;
  for (; x < 10; x += 1) sum -= 1 / x;
  const double z = 1 / (x * x);
  return sum + __builtin_log(x) - 0.5 / x - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * (1. / 240 - z / 132))));
}
BY_LANE(digamma)

INLINE T across_add(V x) {
  T part[W];
  EACH_LANE part[lane] = x[lane];
  UNROLL for (int half = W / 2; half > 0; half /= 2)
    UNROLL for (int l = 0; l < half; ++l) part[l] += part[l + half];
  return part[0];
}
INLINE T across_max(V x) {
  T largest = -INF;
  for (int l = 0; l < W; ++l) largest = max_(largest, x[l]);
  return largest;
}

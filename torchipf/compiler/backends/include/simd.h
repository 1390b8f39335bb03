// SIMD vectors of W numbers of type T, both of which the generated source defines first.
//
// Code is written for one sequence, particle or sigma point, and a vector holds the same value of
// W of them. A read may run past the end of an array into the padded workspace: what those lanes
// compute is never stored.
#pragma once

#define INLINE static inline __attribute__((always_inline))
#define KERNEL static __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_4 _Pragma("GCC unroll 4")
#define EACH_LANE UNROLL for (int lane = 0; lane < W; ++lane)

template <bool, class A, class B> struct Choose { using type = A; };
template <class A, class B> struct Choose<false, A, B> { using type = B; };

constexpr bool SINGLE = sizeof(T) == 4;
using Integer = Choose<SINGLE, int, long long>::type;
using Size = long long;
typedef T V __attribute__((vector_size(W * sizeof(T))));
typedef T Unaligned __attribute__((vector_size(W * sizeof(T)), aligned(sizeof(T))));
typedef Integer Bits __attribute__((vector_size(W * sizeof(T))));

constexpr T INF = __builtin_inf(), NOT_A_NUMBER = __builtin_nan("");
template <class X> constexpr bool is_wide = sizeof(X) > sizeof(T);

INLINE V splat(T value) { return value - V{}; }
INLINE V splat(V value) { return value; }
template <class X> INLINE X number(T value) { return value - X{}; }

INLINE T lane_of(T x, int) { return x; }
INLINE T lane_of(V x, int lane) { return x[lane]; }

INLINE bool any(bool mask) { return mask; }
INLINE bool any(Bits mask) {
#if defined(__AVX__)
  typedef long long Quad __attribute__((vector_size(32)));
  if constexpr (sizeof mask >= sizeof(Quad)) {
    union { Bits whole; Quad parts[sizeof mask / sizeof(Quad) + (sizeof mask < sizeof(Quad))]; } split{mask};
    Quad merged{};
    UNROLL for (Quad part : split.parts) merged |= part;
    return !__builtin_ia32_ptestz256(merged, merged);
  }
#endif
  unsigned long long words[sizeof(Bits) / 8], found = 0;
  __builtin_memcpy(words, &mask, sizeof mask);
  UNROLL for (auto word : words) found |= word;
  return found;
}

INLINE Bits lanes_below(int count) { return Bits{LANE_NUMBERS} < count; }

template <int STRIDE> INLINE V load(const T* from) {
  if constexpr (STRIDE == 1) return *(const Unaligned*)from;
  V value{};
  EACH_LANE value[lane] = from[lane * STRIDE];
  return value;
}

// The first `count` lanes, or all.
template <int STRIDE> INLINE void store(T* to, V value, int count) {
  if constexpr (STRIDE == 1) *(Unaligned*)to = count >= W ? value : lanes_below(count) ? value : load<1>(to);
  else for (int lane = 0; lane < W && lane < count; ++lane) to[lane * STRIDE] = value[lane];
}

#if __has_builtin(__builtin_shufflevector)
#define SHUFFLE(a, b, places) __builtin_shufflevector(a, b, places)
#else
#define SHUFFLE(a, b, places) __builtin_shuffle(a, b, Bits{places})
#endif

INLINE void transpose(V (&block)[W]) {
  UNROLL for (int round = 1; round < W; round *= 2) {
    V mixed[W];
    UNROLL for (int i = 0; i < W / 2; ++i) {
      mixed[2 * i] = SHUFFLE(block[i], block[i + W / 2], LOW_HALVES);
      mixed[2 * i + 1] = SHUFFLE(block[i], block[i + W / 2], HIGH_HALVES);
    }
    EACH_LANE block[lane] = mixed[lane];
  }
}

// Rows of SIZE numbers, into one lane each. Lanes past `count` repeat the first, since stray
// numbers there could send a kernel down its slow path.
template <int DOWN, int RIGHT, int SIZE> KERNEL void into_lanes(V* to, const T* from, int count) {
  if constexpr (RIGHT != 1 || SIZE < 3 || DOWN == 1) {
    for (int j = 0; j < SIZE; ++j)
      to[j] = lanes_below(count) ? load<DOWN>(from + j * RIGHT) : splat(from[j * RIGHT]);
  } else {
    for (int j = 0; j < SIZE; j += W) {
      V block[W];
      EACH_LANE block[lane] = load<1>(from + (lane < count ? lane : 0) * DOWN + j);
      transpose(block);
      EACH_LANE if (j + lane < SIZE) to[j + lane] = block[lane];
    }
  }
}

// The way back, for `count` rows. A row's last vector overruns into the next, which is written later.
template <int SIZE> KERNEL void out_of_lanes(T* to, const V* from, int count) {
  if constexpr (SIZE < 3) {
    for (int j = 0; j < SIZE; ++j) store<SIZE>(to + j, from[j], count);
  } else {
    for (int j = (SIZE - 1) / W * W; j >= 0; j -= W) {
      V block[W];
      EACH_LANE block[lane] = from[j + lane];
      transpose(block);
      EACH_LANE if (lane < count) *(Unaligned*)(to + lane * SIZE + j) = block[lane];
    }
  }
}

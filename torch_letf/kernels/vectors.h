// What the kernels share: tensors, scratch memory, and vectors as wide as the machine's.
//
// A kernel is compiled once for each dtype, which is called `number`. It computes in `real`, which
// is the same unless the source defines PRECISE. It defines `Arguments`, and `run` for a range of
// independent problems.
#pragma once
#include <float.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "the kernels need infinities and NaN; leave out -ffast-math"
#endif

using number = NUMBER;
#ifdef PRECISE
using real = double;
#else
using real = number;
#endif
using whole = int64_t;
constexpr bool SINGLE = sizeof(real) == 4;
constexpr real EPS = SINGLE ? FLT_EPSILON : DBL_EPSILON, TINY = SINGLE ? FLT_MIN : DBL_MIN;
constexpr real INF = __builtin_inf();

#if defined(__AVX512F__)
constexpr int BYTES = 64;
#elif defined(__AVX__)
constexpr int BYTES = 32;
#else
constexpr int BYTES = 16;
#endif
constexpr int LANES = BYTES / sizeof(real);
typedef real vec __attribute__((vector_size(BYTES)));
using mask = decltype(vec{} < vec{});

// A tensor of up to four dimensions. One that is absent or empty has no data.
template <class T = number>
struct Tensor {
    T* data;
    whole size[4], stride[4];

    explicit operator bool() const { return data != nullptr; }
    T& operator()(whole i, whole j = 0, whole k = 0, whole l = 0) const {
        return data[i * stride[0] + j * stride[1] + k * stride[2] + l * stride[3]];
    }
};

// Aligned arrays that live as long as this object. Check it before using any of them.
class Scratch {
    void* blocks[48];
    size_t sizes[48];
    int count = 0;
    bool complete = true;

public:
    template <class T>
    T* take(whole length) {
        size_t bytes = sizes[count] = (length * sizeof(T) / 64 + 1) * 64;
        void* block = blocks[count++] = aligned_alloc(64, bytes);
        complete = complete && block;
        return static_cast<T*>(block);
    }
    void clear() {
        for (int i = 0; i < count; i++) memset(blocks[i], 0, sizes[i]);
    }
    explicit operator bool() const { return complete; }
    ~Scratch() {
        while (count) free(blocks[--count]);
    }
};

template <class T>
inline T min(T a, T b) {
    return a < b ? a : b;
}
template <class T>
inline T max(T a, T b) {
    return a > b ? a : b;
}
template <class T>
inline T absolute(T x) {
    return max(x, -x);
}
inline vec all(real x) { return x - vec{}; }
inline real square_root(real x) { return SINGLE ? __builtin_sqrtf(x) : __builtin_sqrt(x); }

// The vector of f(0), f(1), ...
template <class F>
inline vec lanes(F f) {
    vec found{};
#pragma GCC unroll 16
    for (int l = 0; l < LANES; l++) found[l] = f(l);
    return found;
}

inline vec square_root(vec x) {
    return lanes([&](int l) { return square_root(x[l]); });
}

inline real total(vec x) {
    for (int half = LANES / 2; half; half /= 2)
        for (int l = 0; l < half; l++) x[l] += x[l + half];
    return x[0];
}

inline real largest(vec x) {
    real found = x[0];
    for (int l = 1; l < LANES; l++) found = max(found, x[l]);
    return found;
}

// eˣ = 2ⁿ eʳ with |r| ≤ log(2) / 2, by Taylor's series. The result must be a normal number.
inline vec exponential(vec x) {
    constexpr real ROUND = 1.5 / EPS;  // Adding this leaves a whole number in the last bits.
    vec rounded = x * real(1.4426950408889634) + ROUND, n = rounded - ROUND;
    vec r = x - n * real(0.693359375) + n * real(2.1219444005469057e-4), square = r * r;
    vec even = all(1), odd = all(1);  // cosh r and sinh r / r, whose steps overlap in time.
#pragma GCC unroll 6
    for (int k = SINGLE ? 6 : 12; k > 0; k -= 2) {
        even = even * (square * real(1.0 / (k * (k - 1)))) + 1;
        odd = odd * (square * real(1.0 / (k * (k + 1)))) + 1;
    }
    return vec(mask(even + r * odd) + (mask(rounded) << (SINGLE ? 23 : 52)));
}

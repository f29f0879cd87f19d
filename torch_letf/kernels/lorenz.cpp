// Lorenz's two models by the classical Runge–Kutta method. See models/lorenz.py.
//
//   1963: ẋ = σ (y − x), ẏ = x (ρ − z) − y, ż = x y − β z
//   1996: żₖ = (zₖ₊₁ − zₖ₋₂) zₖ₋₁ − zₖ + F on a ring
#include "vectors.h"

struct Arguments {
    Tensor<> states, constants;  // (n, Nz), and (n, 3) for σ, ρ and β or (n, 1) for F
    Tensor<> moved;              // (n, Nz)
    double dt, steps;
};

// One step of z, with three arrays like it to work in. `slopes(at, use)` calls `use(k, slope)` for
// each entry of the equation's right side.
template <class F>
inline void runge_kutta(real h, vec* z, vec* one, vec* other, vec* sum, F slopes) {
    const real half = h / 2, sixth = h / 6;
    slopes(z, [&](whole k, vec f) { sum[k] = f, one[k] = z[k] + half * f; });
    slopes(one, [&](whole k, vec f) { sum[k] += 2 * f, other[k] = z[k] + half * f; });
    slopes(other, [&](whole k, vec f) { sum[k] += 2 * f, one[k] = z[k] + h * f; });
    slopes(one, [&](whole k, vec f) { z[k] += sixth * (sum[k] + f); });
}

// A state in each lane. Each stage waits for the one before, so several vectors take a step
// together, and several such groups take turns.
static void lorenz63(const Arguments& a, whole first, whole last) {
    constexpr int WAYS = 2, SIZE = 3 * WAYS, GROUPS = 4;
    vec states[GROUPS * SIZE], constants[GROUPS * SIZE];
    for (whole n = first; n < last; n += GROUPS * WAYS * LANES) {
        auto row = [&](int k, int l) { return min(n + k / 3 * LANES + l, last - 1); };
        for (int k = 0; k < GROUPS * SIZE; k++) {
            states[k] = lanes([&](int l) { return a.states(row(k, l), k % 3); });
            if (n == first || a.constants.stride[0])  // Else all states share them.
                constants[k] = lanes([&](int l) { return a.constants(row(k, l), k % 3); });
        }
        for (whole step = 0; step < whole(a.steps); step++)
            for (int g = 0; g < GROUPS * SIZE; g += SIZE) {
                vec one[SIZE], other[SIZE], sum[SIZE];
                runge_kutta(a.dt, states + g, one, other, sum, [&](const vec* at, auto use) {
#pragma GCC unroll 4
                    for (int k = 0; k < SIZE; k += 3) {
                        vec x = at[k], y = at[k + 1], z = at[k + 2], *c = constants + g + k;
                        use(k, c[0] * (y - x)), use(k + 1, x * (c[1] - z) - y);
                        use(k + 2, x * y - c[2] * z);
                    }
                });
            }
        for (int k = 0; k < GROUPS * SIZE; k++)
            for (int l = 0; l < LANES; l++) a.moved(row(k, l), k % 3) = states[k][l];
    }
}

// A state in each lane. Each array has room for two entries before it and one after.
static bool lorenz96(const Arguments& a, whole first, whole last) {
    const whole size = a.states.size[1];
    Scratch scratch;
    vec* memory = scratch.take<vec>(4 * (size + 3));
    if (!scratch) return false;
    vec *z = memory + 2, *one = z + size + 3, *other = one + size + 3, *sum = other + size + 3;
    for (whole n = first; n < last; n += LANES) {
        auto row = [&](int l) { return min(n + l, last - 1); };
        vec forcing = lanes([&](int l) { return a.constants(row(l)); });
        for (whole k = 0; k < size; k++) z[k] = lanes([&](int l) { return a.states(row(l), k); });
        for (whole step = 0; step < whole(a.steps); step++)
            runge_kutta(a.dt, z, one, other, sum, [&](vec* at, auto use) {
                at[-2] = at[size - 2], at[-1] = at[size - 1], at[size] = at[0];
                for (whole k = 0; k < size; k++)
                    use(k, (at[k + 1] - at[k - 2]) * at[k - 1] + (forcing - at[k]));
            });
        for (int l = 0; l < LANES; l++)
            for (whole k = 0; k < size; k++) a.moved(row(l), k) = z[k][l];
    }
    return true;
}

extern "C" bool run(const Arguments& a, whole first, whole last) {
    if (a.constants.size[1] == 1) return lorenz96(a, first, last);
    lorenz63(a, first, last);
    return true;
}

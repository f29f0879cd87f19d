// Functions of a small positive semi-definite G, for a different G in each lane.
//
// Householder's reflections Q make T = QᵀG Q tridiagonal. Then each (T + s)⁻¹ x takes only a few
// operations a row, and the inverse square root is a short sum of those.
#include "vectors.h"

inline vec dot(const vec* x, const vec* y, whole length) {
    vec sums[4] = {};
    whole i = 0;
    for (; i + 4 <= length; i += 4)
#pragma GCC unroll 4
        for (int s = 0; s < 4; s++) sums[s] += x[i + s] * y[i + s];
    for (; i < length; i++) sums[0] += x[i] * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

inline void add(vec* to, vec factor, const vec* x, whole length) {
    for (whole i = 0; i < length; i++) to[i] += factor * x[i];
}

// (1 + g)^(-1/2) = Σ weightⱼ / (g + poleⱼ) to rounding, for 1 + g up to a given κ.
//
// It is the mean of a / (a² cos²θ + (1 + g) sin²θ) around a circle, for any a. The midpoint rule
// converges geometrically, and with a⁴ = κ equally fast at both ends of the range.
struct Quadrature {
    static constexpr int MOST = 400;  // Enough for κ = 2²¹.
    int count;
    real pole[MOST], weight[MOST];
    real shrink[MOST];  // The weights for φ(g) = (1 − (1 + g)^(-1/2)) / g, with the same poles.

    void fit(real kappa) {
        real a = square_root(square_root(kappa)), digits = sizeof(number) == 4 ? 19 : 37;
        count = min(MOST, int(digits / (2 * __builtin_log((a + 1) / (a - 1)))) + 1);
        for (int j = 0; j < count; j++) {
            real angle = 1.5707963267948966 * (j + 0.5) / count;
            real sine = __builtin_sin(angle), cotangent = __builtin_cos(angle) / sine;
            pole[j] = 1 + a * a * cotangent * cotangent, weight[j] = a / (count * sine * sine);
            shrink[j] = weight[j] / pole[j];
        }
    }
};

struct Tridiagonal {
    whole side;
    Scratch& scratch;
    vec* gram = scratch.take<vec>(side * side);  // Its upper triangle, and later the reflections.
    vec *diagonal = scratch.take<vec>(side), *beside = scratch.take<vec>(side);
    vec *work = scratch.take<vec>(side), *pivots = scratch.take<vec>(side);
    vec* inverses = scratch.take<vec>(side * Quadrature::MOST);  // Of each pole's pivots.
    vec* solutions = scratch.take<vec>(side * Quadrature::MOST);

    vec* reflection(whole k) const { return gram + k * side + k + 1; }  // I − vvᵀ

    void reduce() {
        for (whole k = 0; k < side; k++) {
            vec* v = reflection(k);
            const whole rest = side - k - 1;
            diagonal[k] = v[-1], beside[k] = rest ? v[0] : vec{};
            if (rest < 2) continue;
            vec square = dot(v, v, rest), length = square_root(square);
            beside[k] = v[0] < 0 ? length : -length;
            vec scale = square > 1e-200 ? 1 / square_root(square - beside[k] * v[0]) : vec{};
            v[0] -= beside[k];
            for (whole i = 0; i < rest; i++) v[i] *= scale, work[i] = vec{};
            for (whole i = 0; i < rest; i++) {  // work = G v
                vec *row = gram + (k + 1 + i) * side + k + 1, sum = row[i] * v[i];
                for (whole j = i + 1; j < rest; j++) sum += row[j] * v[j], work[j] += row[j] * v[i];
                work[i] += sum;
            }
            add(work, dot(work, v, rest) / -2, v, rest);
            for (whole i = 0; i < rest; i++) {
                vec *row = gram + (k + 1 + i) * side + k + 1, own = v[i], other = work[i];
                for (whole j = i; j < rest; j++) row[j] -= own * work[j] + other * v[j];
            }
        }
    }

    void reflect(whole k, vec* x) const {
        const whole rest = side - k - 1;
        add(x + k + 1, -dot(reflection(k), x + k + 1, rest), reflection(k), rest);
    }
    void enter(vec* x) const {  // x ← Qᵀx
        for (whole k = 0; k + 2 < side; k++) reflect(k, x);
    }
    void leave(vec* x) const {  // x ← Qx
        for (whole k = side - 3; k >= 0; k--) reflect(k, x);
    }

    void scale(vec factor) {
        for (whole k = 0; k < side; k++) diagonal[k] *= factor, beside[k] *= factor;
    }

    // xᵀT y
    vec between(const vec* x, const vec* y) const {
        vec found = diagonal[0] * x[0] * y[0];
        for (whole k = 1; k < side; k++)
            found +=
                diagonal[k] * x[k] * y[k] + beside[k - 1] * (x[k - 1] * y[k] + x[k] * y[k - 1]);
        return found;
    }

    // out = (T + shift)⁻¹ x
    void solve(vec shift, const vec* x, vec* out) {
        pivots[0] = 1 / (diagonal[0] + shift), out[0] = x[0];
        for (whole k = 1; k < side; k++) {
            vec factor = beside[k - 1] * pivots[k - 1];
            pivots[k] = 1 / (diagonal[k] + shift - factor * beside[k - 1]);
            out[k] = x[k] - factor * out[k - 1];
        }
        vec next{};
        for (whole k = side - 1; k >= 0; k--)
            out[k] = next = (out[k] - beside[k] * next) * pivots[k];
    }

    // tr (T + 1)⁻¹, which is the derivative of log det (T + s) at s = 1.
    vec inverse_trace() const {
        vec inverse = 1 / (diagonal[0] + 1), slope = all(1), found = inverse;
        for (whole k = 1; k < side; k++) {
            vec factor = beside[k - 1] * inverse;
            slope = 1 + factor * factor * slope;
            inverse = 1 / (diagonal[k] + 1 - factor * beside[k - 1]);
            found += slope * inverse;
        }
        return found;
    }

    // `solve` for all poles side by side, since the steps of one wait for each other.
    void factorise(const Quadrature& rule) {
        for (whole k = 0; k < side; k++) {
            vec* now = inverses + k * rule.count;
            for (int j = 0; j < rule.count; j++) {
                vec lost = k ? beside[k - 1] * beside[k - 1] * now[j - rule.count] : vec{};
                now[j] = 1 / (diagonal[k] + rule.pole[j] - lost);
            }
        }
    }

    // out = (T + poleⱼ)⁻¹ matrix, which may be the same square.
    void solve_rows(int count, int j, const vec* matrix, vec* out) const {
        for (whole k = 0; k < side; k++) {
            vec *now = out + k * side, inverse = inverses[k * count + j];
            vec link = k ? beside[k - 1] * inverse : vec{};
            for (whole i = 0; i < side; i++)
                now[i] = matrix[k * side + i] * inverse - (k ? link * now[i - side] : vec{});
        }
        for (whole k = side - 2; k >= 0; k--)
            add(out + k * side, -beside[k] * inverses[k * count + j], out + (k + 1) * side, side);
    }

    // x ← Σ weightⱼ (T + poleⱼ)⁻¹ x
    void apply(int count, const real* weight, vec* x) {
        for (int j = 0; j < count; j++) solutions[j] = weight[j] * x[0] * inverses[j];
        for (whole k = 1; k < side; k++) {
            vec *now = solutions + k * count, *inverse = inverses + k * count;
            vec own = x[k], link = beside[k - 1];
            for (int j = 0; j < count; j++)
                now[j] = (weight[j] * own - link * now[j - count]) * inverse[j];
        }
        for (whole k = side - 1; k >= 0; k--) {
            vec *now = solutions + k * count, *inverse = inverses + k * count, sum{};
            vec link = beside[k];
            for (int j = 0; j < count; j++)
                sum += k + 1 < side ? now[j] -= link * inverse[j] * now[j + count] : now[j];
            x[k] = sum;
        }
    }
};

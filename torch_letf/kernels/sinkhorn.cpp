// The entropic plan D = diag(u) K diag(v) with K = exp(−λ C / max C), D1 = Mw and Dᵀ1 = 1.
//
// As in solvers/sinkhorn.py: over-relaxed sweeps of u = Mw / Kv and v = 1 / Ku, and Newton's steps
// (solvers/newton.py) where those crawl.
#include "matrices.h"

struct Arguments {
    Tensor<> points, weights, lam;  // (n, d, M), (n, M) and (n,)
    Tensor<> plan;                  // (n, M, M), contiguous
    Tensor<bool> solved;            // (n,)
    double tol, matched;            // `matched` says whether to make the row sums exact.
};

constexpr int FIRST = 4, STRIDE = 8;  // Sweeps before their rate is first estimated, and between.
constexpr int NEWTON_STEPS = 40;
constexpr real SLOWEST_RATE = 0.99, REACH = 4;

struct Sinkhorn : Space {
    whole components;
    Matrix point = matrix(components), kernel = matrix(), scaled = matrix(), hessian = matrix();
    Row rows = row(), u = row(), v = row(), product = row(), reached = row();
    Row scale = row(), slope = row();
    Row inside = row();  // 1 for a member, and 0 in the padding.

    // False if K would leave the range in which u and v can be represented.
    bool make_kernel(const Tensor<>& points, whole n, real lam) {
        real size = TINY;
        for (whole k = 0; k < components; k++)
            for (whole i = 0; i < members; i++) size = max(absolute(points(n, k, i)), size);
        for (whole k = 0; k < components; k++)
            for (whole i = 0; i < members; i++) point[k](i) = points(n, k, i) * (1 / size);
        vec most = all(0.5), any{};
        for (whole i = 0; i < members; i += 2)
            for (whole j = upper(i); j < width; j += 2) {
                vec cost[4] = {};
                for (whole k = 0; k < components; k++)
                    for (int s = 0; s < 4; s++) {
                        vec gap = point[k][j + s % 2] - point[k](min(i + s / 2, members - 1));
                        cost[s] += gap * gap;
                    }
                for (int s = 0; s < 4; s++) {
                    vec own = kernel[i + s / 2][j + s % 2] = cost[s] * inside[j + s % 2];
                    most = max(own, most), any += own;
                }
            }
        if (members % 2) memset(&kernel[members][0], 0, width * BYTES);
        if (!(lam < (SINGLE ? 43 : 354) && total(any) < INF)) return false;
        real factor = -lam / largest(most);
        for (whole i = 0; i < members; i++)
            for (whole j = upper(i); j < width; j++)
                kernel[i][j] = exponential(kernel[i][j] * factor) * inside[j];
        mirror(kernel);
        return true;
    }

    // x moves towards wanted / Ky. Returns how far its marginal was from `wanted`, squared.
    real rescale(Row x, Row y, Row wanted, real relaxation) {
        times(y, kernel, product);
        return sum([&](whole j) {
            vec gap = wanted[j] - x[j] * product[j];
            vec exact = wanted[j] / (product[j] + (1 - inside[j]));
            x[j] = relaxation == 1 ? exact : absolute(x[j] + relaxation * (exact - x[j]));
            return gap * gap;
        });
    }

    // Make the column sums exact. Returns the distance of the row sums from Mw.
    real error() {
        rescale(v, u, inside, 1);
        times(v, kernel, reached);
        return square_root(sum([&](whole j) {
            reached[j] *= u[j];
            return (rows[j] - reached[j]) * (rows[j] - reached[j]);
        }));
    }

    // Young's optimal factor, from the decay of the error in one sweep at the factor `used`.
    static real best_relaxation(real rate, real used) {
        real excess = used - 1,
             plain_rate = (rate + excess) * (rate + excess) / (used * used * rate);
        return rate > excess ? 2 / (1 + square_root(1 - min(plain_rate, SLOWEST_RATE))) : used;
    }

    bool sweeps(real tol) {
        real relaxation = 1, last = 0, before = 0;
        for (whole j = 0; j < width; j++) u[j] = v[j] = inside[j];
        for (whole sweep = 1; sweep <= 60 + members; sweep++) {
            real now = rescale(u, v, rows, relaxation);
            if (now * min(now / last, real(1)) <= tol * tol && error() <= tol) return true;
            rescale(v, u, inside, relaxation);
            if (sweep >= FIRST && (sweep - FIRST) % STRIDE == 0)
                relaxation = best_relaxation(square_root(square_root(now / before)), relaxation);
            before = last, last = now;
        }
        return false;
    }

    // u is multiplied by exp f, where (diag(D1) − D Dᵀ) f = Mw − D1, damped.
    void newton_step() {
        for (whole j = 0; j < width; j++) {
            scale[j] = 1 / square_root(max(reached[j], all(square_root(TINY))));
            slope[j] = (rows[j] - reached[j]) * scale[j];
        }
        real damping = square_root(sum([&](whole j) { return slope[j] * slope[j]; })) / REACH;
        for (whole i = 0; i < members; i++)
            for (whole j = 0; j < width; j++) scaled[i][j] = kernel[i][j] * v(i) * u[j] * scale[j];
        less_gram(scaled, hessian, [](whole, whole) { return vec{}; });
        for (whole i = 0; i < members; i++) hessian[i](i) += (1 + damping) * (1 + 16 * EPS);
        solve_positive(hessian, slope);
        for (whole j = 0; j < width; j++)
            u[j] *= exponential(max(all(-REACH), min(all(REACH), slope[j] * scale[j])));
    }

    // Gauss's elimination in the upper triangle. The solution replaces `right`.
    void solve_positive(Matrix a, Row right) {
        for (whole k = 0; k < members; k++) {
            real inverse = 1 / a[k](k);
            for (whole i = k + 1; i < members; i++) {
                real factor = a[k](i) * inverse;
                for (whole j = i / LANES; j < width; j++) a[i][j] -= factor * a[k][j];
                right(i) -= factor * right(k);
            }
        }
        for (whole k = members - 1; k >= 0; k--) {
            right(k) /= a[k](k);
            for (whole i = 0; i < k; i++) right(i) -= a[i](k) * right(k);
        }
    }

    bool solve(real tol) {
        if (sweeps(tol)) return true;
        for (int step = 0; step < NEWTON_STEPS; step++) {
            if (error() <= tol) return true;
            newton_step();
        }
        return false;
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    Sinkhorn s{{a.weights.size[1]}, a.points.size[1]};
    if (!s.scratch) return false;
    s.scratch.clear();
    for (whole n = first; n < last; n++) {
        for (whole i = 0; i < s.members; i++)
            s.inside(i) = 1, s.rows(i) = s.members * a.weights(n, i);
        a.solved(n) = s.make_kernel(a.points, n, a.lam(n)) && s.solve(a.tol);
        if (!a.solved(n)) {
            s.scratch.clear();  // Or a NaN in the padding would reach the next problem.
            continue;
        }
        for (whole i = 0; i < s.members; i++) {
            real u = s.u(i), shift = a.matched ? (s.rows(i) - s.reached(i)) / s.members : 0;
            s.write(&a.plan(n, i), [&](whole j) { return s.kernel[i][j] * u * s.v[j] + shift; });
        }
    }
    return true;
}

// The second-order correction: X Xᵀ = S with X − B symmetric, B = D − w1ᵀ and S = M (W − wwᵀ).
//
// As in solvers/riccati.py and riccati_steps.py: X ← X + h ∘ (S − X Xᵀ) from a first-order guess,
// in a unit in which the diagonal of S is at most 1. `root` holds Xᵀ, whose rows the product needs.
#include "matrices.h"

struct Arguments {
    Tensor<> plan, weights, points;  // (n, M, M), contiguous, (n, M), and (n, d, M) or absent
    Tensor<> rows;                   // (n, c, M). Absent if a gradient is to be taken.
    Tensor<> found, unit;            // rows (X + w1ᵀ), or else Xᵀ / unit, contiguous; and (n,)
    Tensor<bool> solved;             // (n,)
    double tol;
};

constexpr real DAMPING = 0.9, FLOOR = 0.06, COVARIANCE_SLACK = 5;

// A gradient needs the margin that the tensor code's first steps give, and on a slow problem that
// of its doubling. Without one, hundreds of steps cost less than handing a problem over.
constexpr int LEAST_RECORDED = 3, MOST_RECORDED = 18, MOST = 600;
constexpr int STRIDE = 40;  // The steps give up if so many leave more than this of the error.
constexpr real PROGRESS = 0.8;

struct Riccati : Space {
    whole components;
    Matrix root = matrix(), residual = matrix(), step = matrix(), probes = matrix(components);
    Row weights = row(), spread = row(), share = row(), sums = row(), line = row(), inside = row();
    Row variances = row(), factor = row();  // S is −factor factorᵀ, but for its diagonal.
    Row index = row();
    real unit = 0, rounding = 0, allowed = 0;

    void make_target(real tol) {
        // wᵢ (1 − wᵢ) would cancel for a weight near 1, so it is formed as Σ wᵢ wⱼ over j ≠ i.
        real before = 0, after = 0, most = EPS * EPS / members;
        for (whole i = 0; i < members; i++) variances(i) = before, before += weights(i);
        for (whole i = members - 1; i >= 0; i--) {
            variances(i) = weights(i) * (variances(i) + after), after += weights(i);
            most = max(variances(i), most);
        }
        unit = square_root(most * members);
        for (whole j = 0; j < width; j++) {
            variances[j] *= 1 / most, factor[j] = weights[j] * (1 / square_root(most));
            spread[j] = square_root(max(variances[j], all(TINY)));
        }
        real squares = 0, earlier = 0;
        for (whole i = 0; i < members; i++) {
            squares += variances(i) * variances(i) + 2 * earlier * factor(i) * factor(i);
            earlier += factor(i) * factor(i);
        }
        rounding = EPS * EPS / (unit * unit) + real(1e-14) * square_root(squares);
        allowed = rounding + tol * square_root(squares);
    }

    // P such that ‖P (S − X Xᵀ) Pᵀ‖ ≤ 1 when the members' correlations are close enough.
    void make_probes(const Tensor<>& points, whole n, real tol) {
        real size = max(square_root(real(components)), components / square_root(real(members)));
        for (whole k = 0; k < components; k++) {
            Row p = probes[k];
            for (whole i = 0; i < members; i++) p(i) = points(n, k, i);
            real mean = sum([&](whole j) { return p[j] * weights[j]; });
            vec most = all(TINY);
            for (whole j = 0; j < width; j++)
                p[j] = (p[j] - mean) * inside[j], most = max(absolute(p[j]), most);
            real inverse = 1 / largest(most);
            for (whole j = 0; j < width; j++) p[j] *= inverse;
            real variance = sum([&](whole j) { return p[j] * p[j] * weights[j]; }) / (unit * unit);
            real limit = members * (variance + rounding / tol) * COVARIANCE_SLACK * tol * size;
            for (whole j = 0; j < width; j++) p[j] *= 1 / square_root(limit);
        }
    }

    // The X that solves the equation to first order about diag(s), where sᵢ² = Sᵢᵢ.
    void guess(const Tensor<>& plan, whole n) {
        // B is (D − r1ᵀ) / unit − wcᵀ, whose sums vanish to the precision of its own size.
        Matrix start = residual;
        vec r[width] = {}, c[width] = {};
        for (whole i = 0; i < members; i++) read(start[i], &plan(n, i));
        for (whole i = 0; i < members; i++)
            for (whole j = 0; j < width; j++)
                r[j] += root[i][j] = lanes([&](int l) { return start[j * LANES + l](i); });
        for (whole j = 0; j < width; j++) line[j] = r[j] /= real(members);
        for (whole i = 0; i < members; i++)
            for (whole j = 0; j < width; j++)
                c[j] += start[i][j] = (start[i][j] - line(i)) * inside[j];
        for (whole j = 0; j < width; j++) sums[j] = c[j];

        real whole_spread = sum([&](whole j) { return spread[j] * inside[j]; });
        for (whole j = 0; j < width; j++) share[j] = spread[j] * inside[j] * (1 / whole_spread);
        for (whole i = 0; i < members; i++) {
            for (whole j = 0; j < width; j++) {
                vec odd =
                    (root[i][j] - r[j] - weights[j] * sums(i)) - (start[i][j] - weights(i) * c[j]);
                vec both = spread[j] + spread(i), inverse = inside[j] / (both * (both + FLOOR));
                root[i][j] = odd * (1 / unit) * (spread[j] * (both + FLOOR) * inverse);
                step[i][j] = DAMPING * both * inverse;
            }
            root[i](i) += spread(i);
        }
        times(inside, root, sums);
        add_centred([](whole, whole) { return vec{}; });
    }

    // Add change(i, j) to X, and take off the given `sums` by (I − p1ᵀ) X (I − 1pᵀ) with p ∝ s.
    // X − Xᵀ has no sums, so X's rows and columns have the same.
    template <class F>
    void add_centred(F change) {
        real half = sum([&](whole j) { return sums[j]; }) / 2;
        for (whole j = 0; j < width; j++) sums[j] -= half * share[j];
        for (whole i = 0; i < members; i++) {
            real own_share = share(i), own_sum = sums(i);
            for (whole j = 0; j < width; j++)
                root[i][j] = root[i][j] + change(i, j) - own_share * sums[j] - own_sum * share[j];
        }
    }

    // Form the residual, and the sums of the next step. At most 1 if the equation is solved.
    real error() {
        less_gram(root, residual, [&](whole i, whole j) {
            return index[j] == real(i) ? variances[j] : -factor(i) * factor[j];
        });
        vec squares{};
        for (whole j = 0; j < width; j += 2) {
            vec found[4] = {};
            for (whole i = 0; i < members; i++)
                for (int s = 0; s < 2; s++) {
                    found[s] += residual[i][j + s] * residual[i][j + s];
                    found[2 + s] += residual[i][j + s] * step[i][j + s];
                }
            squares += found[0] + found[1], sums[j] = found[2], sums[j + 1] = found[3];
        }
        real found = square_root(total(squares)) / allowed, probed = 0;
        if (!(found <= 1)) return found;
        for (whole k = 0; k < components; k++) {
            times(probes[k], residual, line);
            for (whole l = 0; l <= k; l++) {
                real entry = sum([&](whole j) { return line[j] * probes[l][j]; });
                probed += (l == k ? 1 : 2) * entry * entry;
            }
        }
        return max(found, square_root(probed));
    }

    bool solve(int least, int most) {
        real before = INF;
        for (int steps = 0; steps <= most; steps++) {
            real now = error();
            if (now <= 1 && steps >= least) return true;
            if (steps % STRIDE == 0 && !(now < PROGRESS * before)) return false;
            if (steps % STRIDE == 0) before = now;
            add_centred([&](whole i, whole j) { return step[i][j] * residual[i][j]; });
        }
        return false;
    }

    void move(const Tensor<>& rows, const Tensor<>& moved, whole n) {
        for (whole k = 0; k < rows.size[1]; k++) {
            for (whole i = 0; i < members; i++) line(i) = rows(n, k, i);
            real mean = sum([&](whole j) { return line[j] * weights[j]; });
            for (whole i = 0; i < members; i++)
                moved(n, k, i) = mean + unit * sum([&](whole j) { return line[j] * root[i][j]; });
        }
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    Riccati r{{a.weights.size[1]}, a.points ? a.points.size[1] : 0};
    if (!r.scratch) return false;
    r.scratch.clear();
    for (whole n = first; n < last; n++) {
        for (whole i = 0; i < r.members; i++)
            r.inside(i) = 1, r.index(i) = i, r.weights(i) = a.weights(n, i);
        r.make_target(a.tol);
        r.make_probes(a.points, n, a.tol);
        r.guess(a.plan, n);
        a.solved(n) = a.rows ? r.solve(1, MOST) : r.solve(LEAST_RECORDED, MOST_RECORDED);
        if (!a.solved(n)) {
            r.scratch.clear();  // Or a NaN in the padding would reach the next problem.
            continue;
        }
        a.unit(n) = r.unit;
        if (a.rows) r.move(a.rows, a.found, n);
        for (whole i = 0; i < r.members && !a.rows; i++)
            r.write(&a.found(n, i), [&](whole j) { return r.root[i][j]; });
    }
    return true;
}

// The derivative of kalman.cpp, at the sites that it has solved. `of_z` is the gradient of z.
//
// Each function of G is a sum of terms (G + pole)⁻¹, whose derivative is −(G + pole)⁻¹ dG
// (G + pole)⁻¹. So there are no eigenvalues, and it does not matter if they repeat. The work is done
// in the tridiagonal basis.
#include "factors.h"

struct Arguments {
    Sites sites;                             // With the values before the update.
    Tensor<> of_moved, of_squared, of_score;  // The last may be absent.
    // These are added to, so one call must have all of an entry's sites.
    Tensor<> of_values, of_observed, of_innovation, of_strength, of_certainty, of_taper;
    double largest;
};

struct Derivative : Factors {
    const Arguments& arguments;
    vec *of_y = scratch.take<vec>(k * members), *of_e = scratch.take<vec>(k);
    vec *of_gram = scratch.take<vec>(side * side), *of_weights = scratch.take<vec>(side);
    vec *square = scratch.take<vec>(side * side), *third = scratch.take<vec>(side);
    vec *of_change = scratch.take<vec>(members), *of_gain = scratch.take<vec>(k);
    vec* terms = scratch.take<vec>(many ? 0 : side * Quadrature::MOST);
    Grid of_b = grid(side, members), of_c = grid(side, members), of_f = grid(side, side);

    static void clear(vec* to, whole length) { memset(to, 0, length * sizeof(vec)); }

    // to += factor u vᵀ
    static void add_outer(vec* to, vec factor, const vec* u, whole m, const vec* v, whole n) {
        for (whole i = 0; i < m; i++) add(to + i * n, factor * u[i], v, n);
    }

    void transpose(vec* matrix) const {
        for (whole i = 0; i < side; i++)
            for (whole j = 0; j < i; j++) {
                vec kept = matrix[i * side + j];
                matrix[i * side + j] = matrix[j * side + i], matrix[j * side + i] = kept;
            }
    }

    // Each of these two takes x and `of_change`, and leaves the gradient of x in `change`.
    void square_root_update(vec of_shift) {
        vec *u = one, *v = other;
        enter(x, u), enter(of_change, v);
        add(of_weights, of_shift, u, side);
        const int count = rule->count;
        const real* weight = root_weights();
        gram.apply(count, weight, u);
        for (int j = 0; j < count; j++) {
            real factor = (few ? 1 : -1) / weight[j];
            for (whole i = j; i < side * count; i += count) terms[i] = factor * gram.solutions[i];
        }
        gram.apply(count, weight, v);
        for (whole i = 0; i < side; i++)
            for (whole j = 0; j < side; j++)
                of_gram[i * side + j] += dot(terms + i * count, gram.solutions + j * count, count);
        for (whole i = 0; i < side; i++) v[i] = of_shift * weights[i] + (few ? -v[i] : v[i]);
        gram.leave(v);
        if (!few) {
            for (whole m = 0; m < members; m++) change[m] = v[m] - of_change[m];
            return;
        }
        gram.leave(u), combine(v, change);
        for (whole j = 0; j < k; j++) {
            vec *row = of_y + j * members, first = v[j], second = u[j];
            for (whole m = 0; m < members; m++) row[m] += first * x[m] - second * of_change[m];
        }
    }

    void perturbed_update(vec of_shift) {
        vec *solution = one, *gain = few ? other : residual;
        enter(x, other), gram.solve(all(1), other, solution);
        memcpy(other, solution, side * sizeof(vec)), gram.leave(other);
        if (!few) project(other, gain);
        for (whole j = 0; j < k; j++)
            of_gain[j] = dot(innovations + j * members, of_change, members);
        add(of_e, of_shift, gain, k), add_outer(of_y, all(-1), gain, k, of_change, members);
        if (!few) add_outer(of_y, all(1), of_gain, k, other, members), combine(of_gain, other);
        vec *of_solution = few ? of_gain : other, *of_right = few ? third : change;
        gram.enter(of_solution), gram.solve(all(1), of_solution, of_right);
        add_outer(of_gram, all(-1), of_right, side, solution, side), gram.leave(of_right);
        if (few) add_outer(of_y, all(1), of_right, k, x, members), combine(of_right, change);
    }

    // The square root update of all rows, through the gradients of B, C and F.
    void pull_blocks(mask wanted) {
        form_factors(), of_b.cleared(), of_c.cleared();
        for (whole first = 0; first < moved_rows; first += BLOCK) {
            const whole count = read_block(first);
            for (whole r = 0; r < count; r++) row_of(arguments.of_moved, first + r).read(block[r]);
            add_product(of_c, along.transposed(), block.top(count));
            Grid of_along = along.top(count).cleared();
            add_product(of_along, block, c.transposed());
            if (few) add_product(of_b, of_along.transposed(), anomalies.top(count));
            add_product(block.top(count).cleared(), of_along, b);
            for (whole r = 0; r < count; r++)
                centre(block[r]), row_of(arguments.of_values, first + r).add(block[r], wanted);
        }
        for (whole i = 0; i < side; i++)
            of_weights[i] = sum_over(members, [&](whole m) { return of_c[i][m]; });
        if (few) add_product(of_b, f, of_c), add_product({of_y, k, members}, q, of_b);
        add_product(of_f.cleared(), of_c, b.transposed());
        for (int j = 0; j < rule->count; j++) {  // (T + poleⱼ)⁻¹ on both sides of that.
            gram.solve_rows(rule->count, j, of_f.data, square), transpose(square);
            gram.solve_rows(rule->count, j, square, square);
            add(of_gram, all(few ? rule->shrink[j] : -rule->weight[j]), square, side * side);
        }
    }

    // of_gram += factor (T + shift)^−power
    void add_inverse(vec factor, vec shift, int power) {
        for (whole i = 0; i < side; i++) {
            clear(one, side), one[i] = factor;
            for (int p = 0; p < power; p++) gram.solve(shift, one, one);
            add(of_gram + i * side, all(1), one, side);
        }
    }

    // There is no score together with adaptive inflation.
    void pull_score(vec of_score) {
        vec factor = of_score * real(members - 1);
        regress(x), add(of_e, factor, residual, k);
        add_outer(of_y, -factor, residual, k, x, members), add_inverse(of_score / 2, all(1), 1);
    }

    // Move the gradients of the weights and of G to those of Y and e.
    void pull_back() {
        gram.solve(all(1), of_weights, one), add_outer(of_gram, all(-1), one, side, weights, side);
        gram.leave(one);
        if (!few) add_outer(of_y, all(1), e, k, one, members), project(one, residual);
        add(of_e, all(1), few ? one : residual, k);
        for (whole i = 0; i < side; i++)
            for (whole j = 0; j < side; j++)
                square[i * side + j] = of_gram[i * side + j] + of_gram[j * side + i];
        for (whole i = 0; i < side; i++) gram.leave(square + i * side);
        transpose(square);
        for (whole i = 0; i < side; i++) gram.leave(square + i * side);
        Grid symmetric{square, side, side}, rows{y, k, members};
        add_product({of_y, k, members}, few ? symmetric : rows, few ? rows : symmetric);
        clear(of_gram, side * side), clear(of_weights, side);
    }

    // The gradient of the log of what multiplies the j-th value's precision.
    vec of_log_weight(whole j) const {
        return (dot(y + j * members, of_y + j * members, members) + e[j] * of_e[j]) / 2;
    }

    // The balance stays zero, so d log l² = −d balance / slope. Returns of_log_certainty.
    vec pull_inflation(vec squared, vec prior_e, vec prior_c, vec slope) {
        vec of_log = squared * at_sites(arguments.of_squared);
        for (whole j = 0; j < k; j++) of_log += of_log_weight(j);
        vec of_balance = squared < arguments.largest ? -of_log / slope : vec{};
        vec of_length = -of_balance / squared;  // That of |w|².
        for (whole i = 0; i < side; i++)
            of_weights[i] = 2 * of_length * (few ? right[i] - weights[i] : weights[i]);
        if (few) add_outer(of_gram, of_length, weights, side, weights, side);
        vec of_trace = of_balance * (prior_c + prior_e / squared) * (log_mode() / members);
        add_inverse(-of_trace * squared, squared, 2), pull_back();
        return of_balance * (prior_c - prior_e / squared);
    }

    template <class T>
    vec at_sites(const Tensor<T>& table) const {
        return lanes([&](int l) { return table(entry[l], site[l]); });
    }

    void write(mask wanted, vec of_log_certainty) {
        for (whole j = 0; j < k; j++) {
            vec of_log = of_log_weight(j), of_strength = of_log / strength;
            for (whole m = 0; m < members; m++) x[m] = roots[j] * of_y[j * members + m];
            rows_of_value(arguments.of_observed, j).add(x, wanted);
            for (int l = 0; l < LANES; l++) {
                const whole b = entry[l], s = site[l];
                if (!wanted[l] || roots[j][l] == 0) continue;
                arguments.of_innovation(b, neighbour(l, j)) += roots[j][l] * of_e[j][l];
                arguments.of_strength(b, s) += of_strength[l];
                if (a.taper) arguments.of_taper(b, s, j) += of_log[l] / a.taper(b, s, j);
            }
        }
        for (int l = 0; l < LANES && a.certainty; l++)
            if (wanted[l])
                arguments.of_certainty(entry[l]) += of_log_certainty[l] / a.certainty(entry[l]);
    }

    void run(whole first, whole last) {
        prepare(first, last);
        mask wanted = active & (at_sites(a.solved) != 0);
        clear(of_y, k * members), clear(of_e, k), clear(of_weights, side);
        clear(of_gram, side * side);
        vec squared = at_sites(a.squared), prior_e{}, prior_c{}, slope{};
        if (a.certainty) {
            find_prior(prior_e, prior_c), find_balance(1 / squared, prior_e, prior_c, slope);
            inflate(squared);
        }
        gram.solve(all(1), right, weights);
        if (!a.noise && a.values) factorise(wanted);
        if (many) pull_blocks(wanted);
        for (whole r = 0; r < moved_rows && !many; r++) {
            row_of(a.values, r).read(x), centre(x), row_of(arguments.of_moved, r).read(of_change);
            vec of_shift = sum_over(members, [&](whole m) { return of_change[m]; });
            a.noise ? perturbed_update(of_shift) : square_root_update(of_shift);
            centre(change), row_of(arguments.of_values, r).add(change, wanted);
        }
        if (arguments.of_score) pull_score(at_sites(arguments.of_score));
        pull_back();
        write(wanted, a.certainty ? pull_inflation(squared, prior_e, prior_c, slope) : vec{});
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    return run_in_lanes<Derivative>(a, first, last);
}

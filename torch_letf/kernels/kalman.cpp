// The Kalman update of one block of sites, in place: x → x + x w + x (T − I), as in kalman.h.
#include "factors.h"

struct Arguments {
    Sites sites;
    Tensor<> score;  // (batch, S), if wanted: the innovation's −log density, before any inflation
    double largest;  // Of `squared`.
};

constexpr real LONGEST_STEP = 0.7;

struct Update : Factors {
    const Arguments& arguments;

    // The search of solvers/finite_size.py. Infinite if it does not end.
    vec squared_inflation(mask going) {
        vec prior_e, prior_c, slope, log_x{}, low = all(-INF), high = all(INF);
        find_prior(prior_e, prior_c);
        for (int steps = 0; steps < 400 && largest(going ? all(1) : all(0)); steps++) {
            vec balance = find_balance(exponential(-log_x), prior_e, prior_c, slope);
            low = balance < 0 ? log_x : low, high = balance > 0 ? log_x : high;
            vec step = max(all(-LONGEST_STEP), min(all(LONGEST_STEP), -balance / slope));
            mask inside = (log_x + step >= low) & (log_x + step <= high);
            log_x = going ? (inside ? log_x + step : (low + high) / 2) : log_x;
            going &= absolute(step) > 1e-11;
        }
        return going ? all(INF) : exponential(log_x);
    }

    // ((M − 1) (|e − Y w|² + |w|²) + log det (I + G)) / 2
    void write_score() {
        gram.solve(all(1), right, weights), regress(x);
        vec sum = real(members - 1) * (dot(residual, residual, k) + dot(x, x, members));
        for (whole i = 0; i < side;) {
            vec product = all(1);  // Sixteen pivots of a sound lane cannot underflow.
            for (whole end = min(side, i + 16); i < end; i++) product *= gram.pivots[i];
            sum -= lanes([&](int l) { return __builtin_log(product[l]); });
        }
        for (int l = 0; l < LANES; l++)
            arguments.score(entry[l], site[l]) = strength[l] == 0 ? 0 : sum[l] / 2;
    }

    // change = x w + x (T − I) for the anomalies x.
    void square_root_update() {
        enter(x, one);
        vec shift = dot(one, weights, side);
        gram.apply(rule->count, root_weights(), one);
        gram.leave(one);
        if (few) combine(one, change);  // Then T − I = −Yᵀ φ(G) Y.
        for (whole m = 0; m < members; m++)
            change[m] = few ? shift - change[m] : shift + (one[m] - x[m]);
    }

    void update_in_blocks(mask moving) {
        form_factors();
        for (whole first = 0; first < moved_rows; first += BLOCK) {
            const whole count = read_block(first);
            add_product(block.top(count).cleared(), along, c);
            for (whole r = 0; r < count; r++) row_of(a.values, first + r).add(block[r], moving);
        }
    }

    // change = x w, where each member has its own innovation.
    void perturbed_update() {
        enter(x, one), gram.solve(all(1), one, other), gram.leave(other);
        if (!few) project(other, e);
        for (whole m = 0; m < members; m++) change[m] = vec{};
        for (whole j = 0; j < k; j++)
            add(change, few ? other[j] : e[j], innovations + j * members, members);
    }

    void run(whole first, whole last) {
        mask sound = prepare(first, last), idle = strength == 0;
        if (arguments.score) write_score();
        vec squared = all(1);
        if (a.certainty) {
            squared = idle ? squared : squared_inflation(sound & ~idle);
            sound &= squared < INF, squared = min(squared, all(arguments.largest));
            inflate(squared), sound &= norm <= STIFF;
        }
        if (!a.noise && a.values) factorise(sound), gram.solve(all(1), right, weights);
        mask moving = sound & active & ((norm > 0) | (dot(right, right, side) > 0));
        if (many) update_in_blocks(moving);
        for (whole r = 0; r < moved_rows && !many; r++) {
            Rows row = row_of(a.values, r);
            row.read(x), centre(x);
            a.noise ? perturbed_update() : square_root_update();
            row.add(change, moving);
        }
        for (int l = 0; l < LANES; l++) {
            a.solved(entry[l], site[l]) = sound[l] || idle[l];
            a.squared(entry[l], site[l]) = squared[l];
        }
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    return run_in_lanes<Update>(a, first, last);
}

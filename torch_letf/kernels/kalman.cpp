// The Kalman update of one block of sites, in place, with a site in each lane.
//
// As in solvers/kalman.py, Y (k × M) and e are the tapered, whitened anomalies and innovation, and
//
//   w = c (I + c YᵀY)⁻¹ Yᵀ e    and    T = (I + c YᵀY)^(-1/2)
//
// move anomalies x to x w + x T. Here Y and e include √c, and G is the smaller of Y Yᵀ and YᵀY.
#define PRECISE
#include "tridiagonal.h"

struct Arguments {
    Tensor<> values;                       // (batch, Nz, times, M)
    Tensor<> observed, innovation;         // (batch, Ny, M) and (batch, Ny)
    Tensor<> noise;                        // (batch, Ny, M), for perturbed observations
    Tensor<> strength, certainty;              // (batch, S), and (batch,) for adaptive inflation
    Tensor<whole> components, neighbours;  // (batch, S, d) and (batch, S, k). Absent is all.
    Tensor<> taper;                        // (batch, S, k)
    Tensor<> squared;                      // (batch, S): the square of the adaptive inflation
    Tensor<bool> solved;                   // (batch, S). Other sites are left as they are.
    double largest;                        // Of `squared`.
};

// Beyond these the Gram matrix has lost too many digits, and the reflections would spread the
// rounding of one innovation over the others.
constexpr real STIFF = 1e6, WILD = 1e8;
constexpr int LEVELS = 42;  // Of the norm of I + G, a factor of √2 apart.
constexpr real LONGEST_STEP = 0.7;

struct Kalman {
    const Arguments& a;
    whole members = a.values.size[3], sites = a.strength.size[1];
    whole k = a.neighbours ? a.neighbours.size[2] : a.observed.size[1];
    bool few = k < members;  // Whether G is Y Yᵀ.
    whole side = few ? k : members;

    Scratch scratch{};
    Tridiagonal gram{side, scratch};
    Quadrature* rules = scratch.take<Quadrature>(LEVELS);
    bool fitted[LEVELS] = {};
    vec *y = scratch.take<vec>((k + 3) * members), *e = scratch.take<vec>(k);
    vec* innovations = scratch.take<vec>(a.noise ? k * members : 0);
    vec *x = scratch.take<vec>(members), *change = scratch.take<vec>(members);
    vec *right = scratch.take<vec>(side), *one = scratch.take<vec>(side);
    vec *other = scratch.take<vec>(side), *weights = scratch.take<vec>(side);
    whole entry[LANES] = {}, site[LANES] = {};
    vec strength{};

    // For each lane, `members` numbers from `stride` apart on, times a factor.
    template <class F>
    void gather(vec* to, whole stride, vec factor, F start) const {
        const number* from[LANES];
        for (int l = 0; l < LANES; l++) from[l] = start(l);
        for (whole m = 0; m < members; m++)
            to[m] = factor * lanes([&](int l) { return from[l][m * stride]; });
    }

    void whiten() {
        strength = lanes([&](int l) { return a.strength(entry[l], site[l]); });
        const whole* neighbours[LANES] = {};
        const number* tapers[LANES] = {};
        for (int l = 0; l < LANES && a.neighbours; l++)
            neighbours[l] = &a.neighbours(entry[l], site[l]),
            tapers[l] = &a.taper(entry[l], site[l]);
        for (whole j = 0; j < k; j++) {
            whole near[LANES];
            for (int l = 0; l < LANES; l++)
                near[l] = a.neighbours ? neighbours[l][j * a.neighbours.stride[2]] : j;
            vec taper = a.neighbours
                            ? lanes([&](int l) { return tapers[l][j * a.taper.stride[2]]; })
                            : all(1);
            vec root = square_root(strength * taper), *row = y + j * members;
            gather(row, a.observed.stride[2], root,
                   [&](int l) { return &a.observed(entry[l], near[l]); });
            e[j] = root * lanes([&](int l) { return a.innovation(entry[l], near[l]); });
            if (!a.noise) continue;
            // A share of the likelihood has errors of 1 / share, and the share is c (M − 1).
            vec *own = innovations + j * members, size = all(1 / square_root(real(members - 1)));
            gather(own, a.noise.stride[2], size,
                   [&](int l) { return &a.noise(entry[l], near[l]); });
            for (whole m = 0; m < members; m++) own[m] += e[j] - row[m];
        }
    }

    // Form G, and return its norm.
    vec form_gram() {
        vec squares{};
        for (whole i = 0; i < side; i++) {
            vec* row = gram.gram + i * side;
            if (few) project(y + i * members, row, i);
            else memset(row, 0, side * sizeof(vec));
            for (whole j = 0; j < k && !few; j++)
                add(row + i, y[j * members + i], y + j * members + i, side - i);
            squares += 2 * dot(row + i, row + i, side - i) - row[i] * row[i];
        }
        return square_root(squares);
    }

    // out = Yᵀ factors, four rows at a time. Rows past the last are zero.
    void combine(const vec* factors, vec* out) const {
        memset(out, 0, members * sizeof(vec));
        for (whole j = 0; j < k; j += 4) {
            vec own[4];
            for (int s = 0; s < 4; s++) own[s] = j + s < k ? factors[j + s] : vec{};
            for (whole m = 0; m < members; m++)
                for (int s = 0; s < 4; s++) out[m] += own[s] * y[(j + s) * members + m];
        }
    }

    // out = Y values, from the row `first` on.
    void project(const vec* values, vec* out, whole first = 0) const {
        for (whole j = first / 4 * 4; j < k; j += 4) {
            vec sums[4] = {};
#pragma GCC unroll 2
            for (whole m = 0; m < members; m++)
                for (int s = 0; s < 4; s++) sums[s] += y[(j + s) * members + m] * values[m];
            for (int s = 0; s < 4 && j + s < k; s++) out[j + s] = sums[s];
        }
    }

    // The finite-size filter's l², where c − e / l² − |w(l²)|² rises through zero. The search is
    // that of solvers/finite_size.py. Infinite if it does not end.
    vec squared_inflation(mask sound) {
        const real first = (members + 1.0) / members, second = members / (members - 1.0);
        vec certainty = lanes([&](int l) { return a.certainty(entry[l]); });
        vec unexplained = 1 - (real(side) - gram.inverse_trace()) / real(members);
        vec mode = exponential(__builtin_log(first / second) / 2 * unexplained);
        vec prior_e = certainty * first / mode, prior_c = certainty * second * mode;
        vec log_x{}, low = all(-INF), high = all(INF);
        mask going = sound;
        for (int steps = 0; steps < 400 && largest(going ? all(1) : all(0)); steps++) {
            vec inverse = exponential(-log_x);
            gram.solve(inverse, right, one), gram.solve(inverse, one, other);
            vec terms = inverse * (few ? gram.between(one, one) : dot(one, one, side));
            vec damped =
                inverse * inverse * (few ? gram.between(one, other) : dot(one, other, side));
            vec balance = prior_c - prior_e * inverse - terms;
            vec slope = prior_e * inverse + terms - 2 * damped;
            low = balance < 0 ? log_x : low, high = balance > 0 ? log_x : high;
            vec step = -balance / max(slope, all(1e-3));
            step = max(all(-LONGEST_STEP), min(all(LONGEST_STEP), step));
            mask inside = (log_x + step >= low) & (log_x + step <= high);
            log_x = going ? (inside ? log_x + step : (low + high) / 2) : log_x;
            going &= absolute(step) > 1e-11;
        }
        return going ? all(INF) : exponential(log_x);
    }

    // change = x w + x (T − I) for the anomalies x. `inflated` multiplies c.
    void square_root_update(const Quadrature& rule, vec inflated) {
        if (few) project(x, one);
        else memcpy(one, x, side * sizeof(vec));
        gram.enter(one);
        vec shift = inflated * dot(one, weights, side);
        gram.apply(rule.count, few ? rule.shrink : rule.weight, one);
        gram.leave(one);
        if (few) combine(one, change);  // Then T − I = −Yᵀ φ(G) Y.
        for (whole m = 0; m < members; m++)
            change[m] = few ? shift - inflated * change[m] : shift + (one[m] - x[m]);
    }

    // change = x w, where each member has its own innovation.
    void perturbed_update() {
        if (few) project(x, one);
        else memcpy(one, x, side * sizeof(vec));
        gram.enter(one), gram.solve(all(1), one, other), gram.leave(other);
        if (!few) project(other, e);
        for (whole m = 0; m < members; m++) change[m] = vec{};
        for (whole j = 0; j < k; j++)
            add(change, few ? other[j] : e[j], innovations + j * members, members);
    }

    // Move one component at one time, in the lanes that are `moving`.
    template <class F>
    void move(whole component, whole time, mask moving, F update) {
        number* rows[LANES];
        for (int l = 0; l < LANES; l++) {
            whole own = a.components ? a.components(entry[l], site[l], component) : component;
            rows[l] = &a.values(entry[l], own, time);
        }
        const whole stride = a.values.stride[3];
        gather(x, stride, all(1), [&](int l) { return rows[l]; });
        vec start = x[0], sum{};  // So that a constant of any size has anomalies of exactly zero.
        for (whole m = 0; m < members; m++) sum += x[m] -= start;
        for (whole m = 0; m < members; m++) x[m] -= sum / real(members);
        update();
        for (int l = 0; l < LANES; l++)
            if (moving[l])
                for (whole m = 0; m < members; m++) rows[l][m * stride] += change[m][l];
    }

    void analyse(whole first, whole last) {
        for (int l = 0; l < LANES; l++) {
            whole problem = min(first + l, last - 1);
            entry[l] = problem / sites, site[l] = problem % sites;
        }
        whiten();
        vec norm = form_gram(), inflated = all(1);
        mask sound = (norm <= STIFF) & (dot(e, e, k) <= WILD), idle = strength == 0;
        gram.reduce();
        if (few) memcpy(right, e, side * sizeof(vec));
        else combine(e, right);
        gram.enter(right);
        if (a.certainty) {
            inflated = idle ? inflated : squared_inflation(sound & ~idle);
            sound &= inflated < INF, inflated = min(inflated, all(a.largest));
            norm *= inflated, sound &= norm <= STIFF;
            gram.scale(inflated);
        }

        int level = 1;
        real kappa = square_root(2), most = 1 + largest(sound ? norm : vec{});
        for (; kappa < most; level++) kappa *= square_root(2);
        Quadrature& rule = rules[level];
        if (!a.noise) {
            if (!fitted[level]) rule.fit(kappa), fitted[level] = true;
            gram.factorise(rule), gram.solve(all(1), right, weights);
        }
        vec problems = lanes([&](int l) { return first + l; });
        mask moving =
            sound & ~idle & ((norm > 0) | (dot(right, right, side) > 0)) & (problems < real(last));
        const whole components = a.components ? a.components.size[2] : a.values.size[1];
        for (whole component = 0; component < components; component++)
            for (whole time = 0; time < a.values.size[2]; time++)
                move(component, time, moving,
                     [&] { a.noise ? perturbed_update() : square_root_update(rule, inflated); });
        for (int l = 0; l < LANES; l++) {
            a.solved(entry[l], site[l]) = sound[l] || idle[l];
            a.squared(entry[l], site[l]) = inflated[l];
        }
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    Kalman kalman{a};
    if (!kalman.scratch) return false;
    memset(kalman.y + kalman.k * kalman.members, 0, 3 * kalman.members * sizeof(vec));
    for (whole n = first; n < last; n += LANES) kalman.analyse(n, last);
    return true;
}

// What the Kalman update and its derivative share: a block of sites, with a site in each lane.
//
// As in solvers/kalman.py, Y (k × M) and e are the tapered, whitened anomalies and innovation, and
//
//   w = c (I + c YᵀY)⁻¹ Yᵀ e    and    T = (I + c YᵀY)^(-1/2)
//
// move anomalies x to x w + x T. Here Y and e include √c, and G is the smaller of Y Yᵀ and YᵀY.
#define PRECISE
#include "rows.h"
#include "tridiagonal.h"

struct Sites {
    Tensor<> values;                       // (batch, Nz, times, M)
    Tensor<> observed, innovation;         // (batch, Ny, M) and (batch, Ny)
    Tensor<> noise;                        // (batch, Ny, M), for perturbed observations
    Tensor<> strength, certainty;          // (batch, S), and (batch,) for adaptive inflation
    Tensor<whole> components, neighbours;  // (batch, S, d) and (batch, S, k). Absent is all.
    Tensor<> taper;                        // (batch, S, k)
    Tensor<> squared;                      // (batch, S): the square of the adaptive inflation
    Tensor<bool> solved;                   // (batch, S). Other sites are left as they are.
};

// Beyond these the Gram matrix has lost too many digits, and the reflections would spread the
// rounding of one innovation over the others.
constexpr real STIFF = 1e6, WILD = 1e8;
constexpr int LEVELS = 42;  // Of the norm of I + G, a factor of √2 apart.

struct Kalman {
    const Sites& a;
    whole members = a.values.size[3], sites = a.strength.size[1];
    whole k = a.neighbours ? a.neighbours.size[2] : a.observed.size[1];
    whole components = a.components ? a.components.size[2] : a.values.size[1];
    whole moved_rows = components * a.values.size[2];
    bool few = k < members;  // Whether G is Y Yᵀ.
    whole side = few ? k : members;

    Scratch scratch{};
    Tridiagonal gram{side, scratch};
    Quadrature* rules = scratch.take<Quadrature>(LEVELS);
    bool fitted[LEVELS] = {};
    Quadrature* rule = nullptr;
    vec *y = scratch.take<vec>((k + 3) * members), *e = scratch.take<vec>(k);
    vec* roots = scratch.take<vec>(k);  // What each row of Y has been multiplied by.
    vec* innovations = scratch.take<vec>(a.noise ? k * members : 0);
    vec *x = scratch.take<vec>(members), *change = scratch.take<vec>(members);
    vec *right = scratch.take<vec>(side), *one = scratch.take<vec>(side);
    vec *other = scratch.take<vec>(side), *weights = scratch.take<vec>(side);  // (I + T)⁻¹ right
    vec* residual = scratch.take<vec>(k);
    whole entry[LANES] = {}, site[LANES] = {};
    vec strength{}, norm{};
    mask active{};  // The lanes that have a problem of their own, and a share of its likelihood.

    template <class F>
    Rows rows(whole stride, F start) const {
        Rows found{{}, stride, members};
        for (int l = 0; l < LANES; l++) found.start[l] = start(l);
        return found;
    }

    whole neighbour(int l, whole j) const {
        return a.neighbours ? a.neighbours(entry[l], site[l], j) : j;
    }

    // The j-th value's row in a table (batch, Ny, M).
    Rows rows_of_value(const Tensor<>& table, whole j) const {
        return rows(table.stride[2], [&](int l) { return &table(entry[l], neighbour(l, j)); });
    }

    void whiten() {
        strength = lanes([&](int l) { return a.strength(entry[l], site[l]); });
        for (whole j = 0; j < k; j++) {
            vec taper = a.neighbours ? lanes([&](int l) { return a.taper(entry[l], site[l], j); })
                                     : all(1);
            vec root = roots[j] = square_root(strength * taper), *row = y + j * members;
            rows_of_value(a.observed, j).read(row, root);
            e[j] = root * lanes([&](int l) { return a.innovation(entry[l], neighbour(l, j)); });
            if (!a.noise) continue;
            // A share of the likelihood has errors of 1 / share, and the share is c (M − 1).
            vec* own = innovations + j * members;
            rows_of_value(a.noise, j).read(own, all(1 / square_root(real(members - 1))));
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

    // The finite-size filter's l² is where c − e / l² − |w(l²)|² rises through zero, as in
    // solvers/finite_size.py. This gives that e and c, before G is inflated.
    void find_prior(vec& prior_e, vec& prior_c) const {
        vec certainty = lanes([&](int l) { return a.certainty(entry[l]); });
        vec unexplained = 1 - (real(side) - gram.inverse_trace()) / real(members);
        vec mode = exponential(log_mode() * unexplained);
        prior_e = certainty * ((members + 1.0) / members) / mode;
        prior_c = certainty * (members / (members - 1.0)) * mode;
    }
    real log_mode() const { return __builtin_log(1 - 1.0 / (members * members)) / 2; }

    // That balance where 1 / l² is `inverse`, and its slope in log l².
    vec find_balance(vec inverse, vec prior_e, vec prior_c, vec& slope) {
        gram.solve(inverse, right, one), gram.solve(inverse, one, other);
        vec terms = inverse * (few ? gram.between(one, one) : dot(one, one, side));
        vec damped = inverse * inverse * (few ? gram.between(one, other) : dot(one, other, side));
        slope = max(prior_e * inverse + terms - 2 * damped, all(1e-3));
        return prior_c - prior_e * inverse - terms;
    }

    // Form G, and reduce it. Returns the lanes in which that is accurate.
    mask prepare(whole first, whole last) {
        for (int l = 0; l < LANES; l++) {
            whole problem = min(first + l, last - 1);
            entry[l] = problem / sites, site[l] = problem % sites;
        }
        whiten();
        norm = form_gram();
        gram.reduce();
        if (few) memcpy(right, e, side * sizeof(vec));
        else combine(e, right);
        gram.enter(right);
        vec problems = lanes([&](int l) { return first + l; });
        active = (strength != 0) & (problems < real(last));
        return (norm <= STIFF) & (dot(e, e, k) <= WILD);
    }

    // Multiply c by the square of an inflation.
    void inflate(vec squared) {
        vec root = square_root(squared);
        for (whole i = 0; i < k * members; i++) y[i] *= root;
        for (whole j = 0; j < k; j++) e[j] *= root, roots[j] *= root;
        for (whole i = 0; i < side; i++) right[i] *= few ? root : squared;
        norm *= squared, gram.scale(squared);
    }

    // Get ready to apply the inverse root, in the `sound` lanes.
    void factorise(mask sound) {
        int level = 1;
        real kappa = square_root(2), most = 1 + largest(sound ? norm : vec{});
        for (; kappa < most; level++) kappa *= square_root(2);
        rule = rules + level;
        if (!fitted[level]) rule->fit(kappa), fitted[level] = true;
        gram.factorise(*rule);
    }

    // Those of φ(G) with few values, and else those of the inverse root.
    const real* root_weights() const { return few ? rule->shrink : rule->weight; }

    // out = Qᵀ Y row, or Qᵀ row: what functions of G act on.
    void enter(const vec* row, vec* out) const {
        if (few) project(row, out);
        else memcpy(out, row, side * sizeof(vec));
        gram.enter(out);
    }

    // residual = e − Y w, and w itself.
    void regress(vec* w) const {
        vec* direct = few ? residual : w;
        memcpy(direct, weights, side * sizeof(vec)), gram.leave(direct);
        if (few) return combine(residual, w);
        project(w, residual);
        for (whole j = 0; j < k; j++) residual[j] = e[j] - residual[j];
    }

    void centre(vec* row) const {
        vec start = row[0];  // So that a constant of any size has anomalies of exactly zero.
        vec sum = sum_over(members, [&](whole m) { return row[m] -= start; });
        for (whole m = 0; m < members; m++) row[m] -= sum / real(members);
    }

    // The r-th of the `moved_rows`, one for each component and time, in a tensor like the values.
    Rows row_of(const Tensor<>& values, whole r) const {
        const whole times = values.size[2], i = times > 1 ? r / times : r;
        return rows(values.stride[3], [&](int l) {
            const whole component = a.components ? a.components(entry[l], site[l], i) : i;
            return &values(entry[l], component, r - i * times);
        });
    }
};

template <class K, class A>
bool run_in_lanes(const A& arguments, whole first, whole last) {
    K kalman{{{arguments.sites}}, arguments};
    if (!kalman.scratch) return false;
    memset(kalman.y + kalman.k * kalman.members, 0, 3 * kalman.members * sizeof(vec));
    for (whole n = first; n < last; n += LANES) kalman.run(n, last);
    return true;
}

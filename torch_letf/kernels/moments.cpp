// The members' mean and spread, and their inflation. A lane has one component of one ensemble.
#define PRECISE
#include "rows.h"

struct Arguments {
    Tensor<> values;        // (n, M, d)
    Tensor<> mean, spread;  // (n, d), if wanted
    Tensor<> factor;        // (n,), if inflation is wanted
    Tensor<> inflated;      // (n, M, d), with the anomalies times that
};

// √Σ x², where the squares themselves may overflow or underflow.
inline vec length(const vec* x, whole count) {
    vec squares = sum_over(count, [&](whole m) { return x[m] * x[m]; }), unit = all(TINY);
    mask exact = (squares > 1e-280) & (squares < INF);
    if (!largest(exact ? all(0) : all(1))) return square_root(squares);
    for (whole m = 0; m < count; m++) unit = max(unit, absolute(x[m]));
    vec scaled = sum_over(count, [&](whole m) { return (x[m] / unit) * (x[m] / unit); });
    return exact ? square_root(squares) : unit * square_root(scaled);
}

extern "C" bool run(const Arguments& a, whole first, whole last) {
    const whole members = a.values.size[1], components = a.values.size[2];
    const real root = square_root(real(members - 1));
    Scratch scratch;
    vec *x = scratch.take<vec>(members), *anomalies = scratch.take<vec>(members);
    if (!scratch) return false;
    for (whole n = first, i = first / components, k = first % components; n < last; n += LANES) {
        whole entry[LANES], component[LANES];
        Rows from{{}, a.values.stride[1], members};
        for (int l = 0; l < LANES; l++) {  // Lanes past the end repeat the last one.
            entry[l] = i, component[l] = k, from.start[l] = &a.values(i, 0, k);
            if (n + l + 1 < last && ++k == components) i++, k = 0;
        }
        from.read(x);
        // So that a constant of any size has anomalies of exactly zero.
        vec offset = sum_over(members, [&](whole m) { return x[m] - x[0]; }) / real(members);
        for (whole m = 0; m < members; m++) anomalies[m] = (x[m] - x[0]) - offset;
        if (a.mean) {
            vec mean = x[0] + offset, spread = length(anomalies, members) / root;
            for (int l = 0; l < LANES; l++) {
                a.mean(entry[l], component[l]) = mean[l];
                a.spread(entry[l], component[l]) = spread[l];
            }
        }
        if (a.factor) {
            vec more = lanes([&](int l) { return a.factor(entry[l]); }) - 1;
            number* to[LANES];
            for (int l = 0; l < LANES; l++) to[l] = &a.inflated(entry[l], 0, component[l]);
            for (whole m = 0, step = a.inflated.stride[1]; m < members; m++) {
                vec moved = x[m] + more * anomalies[m];
                for (int l = 0; l < LANES; l++) to[l][m * step] = moved[l];
            }
        }
    }
    return true;
}

// The NETF with the optimal rotation, for fewer components than members. See filters/netf.py.
//
// Let A (M × d) hold the anomalies, and let RᵀR be M times their weighted covariance. Of all
// anomalies with that covariance, polar(A Rᵀ) R is the nearest to A.
#define PRECISE
#include "vectors.h"

struct Arguments {
    Tensor<> anomalies, weights;  // (n, d, M) and (n, M)
    Tensor<> change;              // (n, d, M)
    Tensor<bool> solved;          // (n,)
};

constexpr int SWEEPS = 30;
// Below this ratio of singular values, rounding decides the rotation.
constexpr real DEFICIENT = sizeof(number) == 4 ? 1e-7 : 1e-9;

struct Netf {
    whole d, members, length = members + d;
    Scratch scratch{};
    real *anomalies = scratch.take<real>(d * members), *spread = scratch.take<real>(d * members);
    real *roots = scratch.take<real>(members), *mean = scratch.take<real>(d);
    real* both = scratch.take<real>(d * length);  // Row k is column k of A Rᵀ, then row k of R.

    real dot(const real* x, const real* y) const {
        real even = 0, odd = members % 2 ? x[members - 1] * y[members - 1] : 0;
        for (whole i = 1; i < members; i += 2) even += x[i - 1] * y[i - 1], odd += x[i] * y[i];
        return even + odd;
    }

    // R, by Gram and Schmidt's process on the weighted deviations, and then A Rᵀ.
    void factorise() {
        memset(both, 0, d * length * sizeof(real));
        for (whole k = 0; k < d; k++) {
            real *own = spread + k * members, *row = both + k * length, square = dot(own, own);
            for (whole l = k; l < d; l++) {
                real *other = spread + l * members, along = dot(own, other) / square;
                real entry = row[members + l] = along * square_root(square);
                for (whole i = 0; i < members; i++) row[i] += entry * anomalies[l * members + i];
                if (l > k)
                    for (whole i = 0; i < members; i++) other[i] -= along * own[i];
            }
        }
    }

    // Jacobi's rotations V make the columns of A Rᵀ V = U Σ orthogonal, and turn R into Vᵀ R.
    bool orthogonalise() {
        for (int sweep = 0; sweep < SWEEPS; sweep++) {
            bool turned = false;
            for (real* x = both; x < both + d * length; x += length)
                for (real* y = both; y < x; y += length) {
                    real xx = dot(x, x), yy = dot(y, y), xy = dot(x, y);
                    if (xy * xy <= 64 * EPS * EPS * xx * yy) continue;
                    real gap = (yy - xx) / (2 * xy);
                    real tangent =
                        (gap < 0 ? -1 : 1) / (absolute(gap) + square_root(1 + gap * gap));
                    real cosine = 1 / square_root(1 + tangent * tangent), sine = cosine * tangent;
                    for (whole i = 0; i < length; i++) {
                        real old = x[i];
                        x[i] = cosine * old - sine * y[i], y[i] = sine * old + cosine * y[i];
                    }
                    turned = true;
                }
            if (!turned) return true;
        }
        return false;
    }

    // Leave U in place of U Σ.
    bool normalise() {
        real most = 1e-60, least = INF;
        for (real* x = both; x < both + d * length; x += length) {
            real offset = 0;  // The anomalies' sum is zero only to the rounding of their dtype.
            for (whole i = 0; i < members; i++) offset += x[i];
            for (whole i = 0; i < members; i++) x[i] -= offset / members;
            real size = square_root(dot(x, x));
            if (!(size > 0)) return false;
            most = max(most, size), least = min(least, size);
            for (whole i = 0; i < members; i++) x[i] *= 1 / size;
        }
        return least > DEFICIENT * most;
    }

    bool move(const Arguments& a, whole n) {
        real unit = TINY;
        for (whole i = 0; i < members; i++) roots[i] = square_root(members * real(a.weights(n, i)));
        for (whole k = 0; k < d; k++)
            for (whole i = 0; i < members; i++)
                unit = max(real(absolute(a.anomalies(n, k, i))), unit);
        for (whole k = 0; k < d; k++) {
            real* own = anomalies + k * members;
            mean[k] = 0;
            for (whole i = 0; i < members; i++)
                own[i] = a.anomalies(n, k, i) * (1 / unit), mean[k] += own[i] * a.weights(n, i);
            for (whole i = 0; i < members; i++)
                spread[k * members + i] = roots[i] * (own[i] - mean[k]);
        }
        factorise();
        if (!orthogonalise() || !normalise()) return false;
        for (whole k = 0; k < d; k++)
            for (whole i = 0; i < members; i++) {
                real moved = mean[k] - anomalies[k * members + i];
                for (real* x = both; x < both + d * length; x += length)
                    moved += x[i] * x[members + k];
                a.change(n, k, i) = moved * unit;
            }
        return true;
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    Netf netf{a.anomalies.size[1], a.anomalies.size[2]};
    if (!netf.scratch) return false;
    for (whole n = first; n < last; n++) a.solved(n) = netf.move(a, n);
    return true;
}

// The square root update of many rows at a time, as products of matrices.
//
// In the basis Q in which G is tridiagonal, D − I = Bᵀ C for C = weights 1ᵀ + F B. With few values
// B = Qᵀ Y and F = −φ(G). Otherwise B = Qᵀ and F = (I + G)^(-1/2) − I.
#include "kalman.h"

// A matrix in each lane.
struct Grid {
    vec* data;
    whole rows, columns, down = columns, across = 1;

    vec* operator[](whole i) const { return data + i * down; }
    Grid transposed() const { return {data, columns, rows, across, down}; }
    Grid top(whole count) const { return {data, count, columns, down, across}; }
    Grid cleared() const { return memset(data, 0, rows * columns * sizeof(vec)), *this; }
};

// A tile of out += left right, which stays in registers.
template <int ROWS, int COLUMNS>
__attribute__((always_inline)) inline void add_tile(Grid out, Grid left, Grid right, whole i,
                                                    whole j) {
    vec sums[ROWS * COLUMNS];
#pragma GCC unroll 12
    for (int s = 0; s < ROWS * COLUMNS; s++) sums[s] = out[i + s % ROWS][j + s / ROWS];
    const vec *from = left[i], *with = right.data + j * right.across;
    for (whole n = 0; n < right.rows; n++, from += left.across, with += right.down)
#pragma GCC unroll 12
        for (int s = 0; s < ROWS * COLUMNS; s++)
            sums[s] += from[s % ROWS * left.down] * with[s / ROWS * right.across];
#pragma GCC unroll 12
    for (int s = 0; s < ROWS * COLUMNS; s++) out[i + s % ROWS][j + s / ROWS] = sums[s];
}

template <int COLUMNS>
inline void add_columns(Grid out, Grid left, Grid right, whole j) {
    whole i = 0;
    for (; i + 2 <= out.rows; i += 2) add_tile<2, COLUMNS>(out, left, right, i, j);
    if (i < out.rows) add_tile<1, COLUMNS>(out, left, right, i, j);
}

inline void add_product(Grid out, Grid left, Grid right) {
    whole j = 0;
    for (; j + 5 <= out.columns; j += 5) add_columns<5>(out, left, right, j);
    for (; j + 2 <= out.columns; j += 2) add_columns<2>(out, left, right, j);
    if (j < out.columns) add_columns<1>(out, left, right, j);
}

struct Factors : Kalman {
    static constexpr whole BLOCK = 12;  // Rows at a time.
    // Fewer rows do not repay forming the factors, and larger factors leave the cache.
    bool many = !a.noise && moved_rows > 6 + side * 3 / 4 && (side * members <= 8192);
    Grid q = grid(side, side), f = grid(side, side);
    Grid b = grid(side, members), c = grid(side, members);
    Grid anomalies = grid(BLOCK, members), along = grid(BLOCK, side), block = grid(BLOCK, members);

    Grid grid(whole rows, whole columns) {
        return {scratch.take<vec>(many ? rows * columns : 0), rows, columns};
    }

    void form_factors() {
        q.cleared(), f.cleared();
        for (whole i = 0; i < side; i++) {
            q[i][i] = all(1), gram.enter(q[i]);
            f[i][i] = all(few ? -1 : 1), gram.apply(rule->count, root_weights(), f[i]);
            if (!few) f[i][i] -= 1;
        }
        if (few) add_product(b.cleared(), q.transposed(), {y, k, members});
        for (whole i = 0; i < side; i++)
            for (whole m = 0; m < members; m++) {
                c[i][m] = weights[i];
                if (!few) b[i][m] = q[m][i];
            }
        add_product(c, f, b);
    }

    // Read the `anomalies` X of some rows from `first` on, and form `along` = X Bᵀ. Returns their
    // number.
    whole read_block(whole first) {
        const whole count = min(BLOCK, moved_rows - first);
        for (whole r = 0; r < count; r++)
            row_of(a.values, first + r).read(anomalies[r]), centre(anomalies[r]);
        add_product(along.top(count).cleared(), anomalies, b.transposed());
        return count;
    }
};

// Reading and writing the members of one problem in each lane.
#include "vectors.h"

// Several sums at a time, since each addition waits for the one before.
template <class F>
inline vec sum_over(whole count, F term) {
    vec even{}, odd{};
    for (whole m = 1; m < count; m += 2) even += term(m - 1), odd += term(m);
    return count % 2 ? even + odd + term(count - 1) : even + odd;
}

// Transpose LANES vectors, by interleaving the first half of them with the second, again and again.
inline void transpose_lanes(vec* square) {
#pragma GCC unroll 4
    for (int done = 1; done < LANES; done *= 2) {
        vec old[LANES];
        memcpy(old, square, sizeof old);
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) {
            vec first = old[i / 2], second = old[(i + LANES) / 2];
            mask from{};
#pragma GCC unroll 16
            for (int l = 0; l < LANES; l++) from[l] = (i % 2 * LANES + l) / 2 + l % 2 * LANES;
#ifdef __clang__
            square[i] = lanes([&](int l) { return (l % 2 ? second : first)[from[l] % LANES]; });
#else
            square[i] = __builtin_shuffle(first, second, from);
#endif
        }
    }
}

// For each lane, the place of M numbers in a tensor. Adjacent ones are moved a square at a time.
struct Rows {
    typedef number piece __attribute__((vector_size(LANES * sizeof(number))));
    number* start[LANES];
    whole stride, members;

    bool adjacent() const { return stride == 1 && members >= LANES; }
    piece load(int l, whole m) const {
        piece found;
        memcpy(&found, start[l] + m, sizeof found);
        return found;
    }

    void read(vec* to, vec factor = all(1)) const {
        for (whole m = 0; m < members && !adjacent(); m++)
            to[m] = factor * lanes([&](int l) { return start[l][m * stride]; });
        for (whole next = 0; next < members && adjacent(); next += LANES) {
            const whole m = min(next, members - LANES);  // The last square overlaps.
            vec square[LANES];
            for (int l = 0; l < LANES; l++) square[l] = __builtin_convertvector(load(l, m), vec);
            transpose_lanes(square);
            for (int l = 0; l < LANES; l++) to[m + l] = factor * square[l];
        }
    }

    void add(const vec* from, mask wanted) const {
        whole m = 0;
        for (; m + LANES <= members && adjacent(); m += LANES) {
            vec square[LANES];
            memcpy(square, from + m, sizeof square), transpose_lanes(square);
            for (int l = 0; l < LANES; l++) {
                if (!wanted[l]) continue;
                piece sum = load(l, m) + __builtin_convertvector(square[l], piece);
                memcpy(start[l] + m, &sum, sizeof sum);
            }
        }
        for (int l = 0; l < LANES; l++)
            for (whole i = m; i < members && wanted[l]; i++) start[l][i * stride] += from[i][l];
    }
};

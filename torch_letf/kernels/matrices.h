// Rows of M numbers and M × M matrices, padded with zeros to an even number of vectors.
#include "vectors.h"

constexpr int PAIR = 2 * LANES;
inline whole padded(whole members) { return (members + PAIR - 1) / PAIR * PAIR; }

// One row, by its numbers or by its vectors.
struct Row {
    vec* vectors;

    real& operator()(whole i) const { return reinterpret_cast<real*>(vectors)[i]; }
    vec& operator[](whole j) const { return vectors[j]; }
};

struct Matrix {
    vec* vectors;
    whole width;  // In vectors.

    Row operator[](whole i) const { return {vectors + i * width}; }
};

// The sizes of one call's problems, and memory for them.
struct Space {
    whole members, width = padded(members) / LANES;
    Scratch scratch{};

    Row row() { return {scratch.take<vec>(width)}; }
    Matrix matrix(whole rows = 0) {
        return {scratch.take<vec>(width * max(rows, padded(members))), width};
    }

    // Σ f(j) over the vectors of a row.
    template <class F>
    real sum(F f) const {
        vec found{};
        for (whole j = 0; j < width; j++) found += f(j);
        return total(found);
    }

    // Between a row and M adjacent numbers.
    void read(Row to, const real* from) const { copy(&to(0), from); }
    void write(real* to, Row from) const { copy(to, &from(0)); }
    void copy(real* to, const real* from) const {
        whole i = 0;
        for (; i + LANES <= members; i += LANES) __builtin_memcpy(to + i, from + i, BYTES);
        if (members < LANES) memcpy(to, from, members * sizeof(real));
        else __builtin_memcpy(to + members - LANES, from + members - LANES, BYTES);
    }

    // out = x A
    void times(Row x, Matrix a, Row out) const {
        whole j = 0;
        for (; j + 8 <= width; j += 8) strip<8>(x, a, out, j);
        for (; j + 4 <= width; j += 4) strip<4>(x, a, out, j);
        for (; j < width; j += 2) strip<2>(x, a, out, j);
    }

    // N vectors of that product. Eight sums at a time keep the processor's multipliers busy.
    template <int N>
    void strip(Row x, Matrix a, Row out, whole first) const {
        vec sums[8] = {};
        for (whole i = 0; i < members; i += 8 / N)
#pragma GCC unroll 8
            for (int s = 0; s < 8; s++) sums[s] += x(i + s / N) * a[i + s / N][first + s % N];
#pragma GCC unroll 8
        for (int s = N; s < 8; s++) sums[s % N] += sums[s];
#pragma GCC unroll 8
        for (int s = 0; s < N; s++) out[first + s] = sums[s];
    }

    // The first vector of row i that `mirror` does not fill in.
    static whole upper(whole i) { return i / PAIR * 2; }

    // Complete a symmetric matrix.
    void mirror(Matrix a) const {
        for (whole first = 0; first + PAIR < members; first += PAIR)
            for (whole i = first + PAIR; i < members; i++)
                for (whole j = first; j < first + PAIR; j += LANES)
                    a[i][j / LANES] = lanes([&](int l) { return a[j + l](i); });
    }

    // out = start − AᵀA for a symmetric start(i, j), in tiles that stay in registers.
    template <class F>
    void less_gram(Matrix a, Matrix out, F start) const {
        for (whole i = 0; i < members; i += 4)
            for (whole j = upper(i); j < width; j += 2) {
                vec sums[8];
#pragma GCC unroll 8
                for (int s = 0; s < 8; s++) sums[s] = start(i + s / 2, j + s % 2);
                for (whole k = 0; k < members; k++)
#pragma GCC unroll 8
                    for (int s = 0; s < 8; s++) sums[s] -= a[k](i + s / 2) * a[k][j + s % 2];
#pragma GCC unroll 8
                for (int s = 0; s < 8; s++) out[i + s / 2][j + s % 2] = sums[s];
            }
        mirror(out);
    }
};

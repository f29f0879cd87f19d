// Rows of M numbers and M × M matrices, padded with zeros to an even number of vectors.
//
// These kernels are built for an M of up to MEMBERS, so that the compiler can unroll their rows.
#include "vectors.h"

constexpr int PAIR = 2 * LANES;
constexpr whole width = (MEMBERS + PAIR - 1) / PAIR * 2;  // In vectors.

// One row, by its numbers or by its vectors.
struct Row {
    vec* vectors;

    real& operator()(whole i) const { return reinterpret_cast<real*>(vectors)[i]; }
    vec& operator[](whole j) const { return vectors[j]; }
};

struct Matrix {
    vec* vectors;

    Row operator[](whole i) const { return {vectors + i * width}; }
};

// The sizes of one call's problems, and memory for them.
struct Space {
    whole members;
    Scratch scratch{};

    Row row() { return {scratch.take<vec>(width)}; }
    Matrix matrix(whole rows = 0) { return {scratch.take<vec>(width * max(rows, width * LANES))}; }

    // Σ f(j) over the vectors of a row.
    template <class F>
    real sum(F f) const {
        vec found{};
        for (whole j = 0; j < width; j++) found += f(j);
        return total(found);
    }

    // Between a row and M adjacent numbers.
    void read(Row to, const real* from) const {
        for (whole j = 0; j < width; j++)
            if ((j + 1) * LANES <= members) __builtin_memcpy(&to[j], from + j * LANES, BYTES);
        for (whole i = members / LANES * LANES; i < members; i++) to(i) = from[i];
    }
    template <class F>
    void write(real* to, F from) const {
        for (whole j = 0; j < width; j++) {
            vec part = from(j);
            if ((j + 1) * LANES <= members) __builtin_memcpy(to + j * LANES, &part, BYTES);
            else
                for (int l = 0; l < LANES; l++)
                    if (j * LANES + l < members) to[j * LANES + l] = part[l];
        }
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
#pragma GCC unroll 2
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
                const real* left = &a[0](i);
                const vec* right = &a[0][j];
#pragma GCC unroll 2
                for (whole k = 0; k < members; k++, left += width * LANES, right += width)
#pragma GCC unroll 8
                    for (int s = 0; s < 8; s++) sums[s] -= left[s / 2] * right[s % 2];
#pragma GCC unroll 8
                for (int s = 0; s < 8; s++) out[i + s / 2][j + s % 2] = sums[s];
            }
        mirror(out);
    }
};

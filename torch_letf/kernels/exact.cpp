// The exact plan for a scalar cost, as in solvers/exact.py.
//
// Lay the members on [0, M] in order: dᵢⱼ is the overlap of weight i with unit interval j.
#define PRECISE
#include "vectors.h"

struct Arguments {
    Tensor<> points, weights;  // (n, M) each
    Tensor<> plan;             // (n, M, M), contiguous
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    const whole members = a.weights.size[1];
    Scratch scratch;
    whole* order = scratch.take<whole>(members);
    if (!scratch) return false;
    for (whole n = first; n < last; n++) {
        real mass = 0;
        for (whole i = 0; i < members; i++) {  // By insertion, which keeps ties in their order.
            whole place = i;
            for (; place > 0 && a.points(n, order[place - 1]) > a.points(n, i); place--)
                order[place] = order[place - 1];
            order[place] = i, mass += a.weights(n, i);
        }
        memset(&a.plan(n), 0, members * members * sizeof(number));
        real low = 0, covered = 0;
        for (whole rank = 0, unit = 0; rank < members; rank++) {
            covered += a.weights(n, order[rank]);
            real high = covered / mass * members;
            for (; unit < members; unit++) {
                a.plan(n, order[rank], order[unit]) =
                    min(real(unit + 1), high) - max(real(unit), low);
                if (high < unit + 1) break;
            }
            low = high;
        }
    }
    return true;
}

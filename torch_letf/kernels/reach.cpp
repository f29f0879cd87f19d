// The members that the cost is to see somewhere else, by the rule of solvers/reach.py.
#define PRECISE
#include "vectors.h"

struct Arguments {
    Tensor<> points, weights;  // (n, M, d) and (n, M)
    Tensor<bool> stray;        // (n, M), and false so far
    double reach, light, margin;
};

struct Search {
    const Arguments& a;
    whole members = a.points.size[1], components = a.points.size[2];
    Scratch scratch{};
    real* distance = scratch.take<real>(members);
    bool* skipped = scratch.take<bool>(members);

    bool is_light(whole n, whole i) const { return a.weights(n, i) < number(a.light); }

    bool is_repeated(whole n, whole i) const {
        for (whole k = 0; k < components; k++)
            if (a.points(n, i, k) != a.points(n, i ? i - 1 : members - 1, k)) return false;
        return true;
    }

    // Mark those that are far in one component, where `count` members make up the median.
    bool mark_far(whole n, whole k, whole count, real reach) {
        real mean = 0, weighted = 0;
        for (whole i = 0; i < members; i++) mean += a.points(n, i, k) * a.weights(n, i);
        for (whole i = 0; i < members; i++) {
            distance[i] = absolute(a.points(n, i, k) - mean);
            if (!is_light(n, i)) weighted = max(weighted, a.margin * distance[i]);
        }
        bool found = false;
        for (whole i = 0; i < members; i++) {
            if (!(distance[i] > weighted)) continue;
            whole near = 0;
            for (whole j = 0; j < members; j++)
                near += !skipped[j] && distance[j] * reach < distance[i];
            if (near > count / 2) found = a.stray(n, i) = true;
        }
        return found;
    }

    void run(whole n) {
        bool light = false, found = false;
        for (whole i = 0; i < members; i++) light |= is_light(n, i);
        if (!light) return;
        whole count = 0;
        for (whole i = 0; i < members; i++) {
            const bool zero = a.weights(n, i) == 0, repeated = is_repeated(n, i);
            skipped[i] = zero || repeated, count += !skipped[i], found |= zero && repeated;
        }
        const real reach = a.reach * __builtin_pow(1e3 * components, 2.0 / count);
        for (whole k = 0; k < components; k++) found |= mark_far(n, k, count, reach);
        for (whole i = 0; i < members && found; i++) a.stray(n, i) |= a.weights(n, i) == 0;
    }
};

extern "C" bool run(const Arguments& a, whole first, whole last) {
    Search search{a};
    if (!search.scratch) return false;
    for (whole n = first; n < last; n++) search.run(n);
    return true;
}

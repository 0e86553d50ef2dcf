/* An FMI 3 plant of both kinds with arrays and several types, and a quirk that a parameter chooses:
 *   x[i]' = on * gear * teeth * weight[i] * u[i] - decay * (x[i] - rest) + push
 * A Co-Simulation's step is one of Euler's. What the standard forbids aborts the process. */
#undef NDEBUG
#include <assert.h>
#include <stdlib.h>
#include "fmi3Functions.h"

enum { TIME, X, RATE, U, ON, GEAR, WEIGHT, TEETH, QUIRK, DECAY, REST, BACKWARDS, COUNT };
enum { PLAIN, GUESS, ANCHOR, LATCH, LATE, GRID, DRY, FATAL };
typedef struct { double v[COUNT][2], push, event; bool logs, discrete; fmi3LogMessageCallback log; } Box;
static bool dead;

static int width(int vr) { return vr == X || vr == RATE || vr == U || vr == WEIGHT ? 2 : 1; }
static double rate(Box *m, int i) {
    double (*v)[2] = m->v, drive = *v[ON] * *v[GEAR] * *v[TEETH] * v[WEIGHT][i] * v[U][i];
    return drive - *v[DECAY] * (v[X][i] - *v[REST]) + m->push;
}

#define CALL(name, ...) fmi3Status fmi3##name(void *c, ##__VA_ARGS__) { Box *m = c; assert(!dead);
#define TYPE(T) \
    CALL(Set##T, const unsigned *vr, size_t n, const fmi3##T *value, size_t count) \
        assert(m->discrete || sizeof *value == 8); \
        for (; n--; vr++) for (int i = 0; i < width(*vr); i++, count--) m->v[*vr][i] = *value++; \
        return assert(!count), fmi3OK; } \
    CALL(Get##T, const unsigned *vr, size_t n, fmi3##T *value, size_t count) \
        *m->v[BACKWARDS] = *m->v[GEAR] < 0; \
        for (; n--; vr++) for (int i = 0; i < width(*vr); i++, count--) *value++ = m->v[*vr][i]; \
        return assert(!count), fmi3OK; }
TYPE(Float64) TYPE(Float32) TYPE(Int8) TYPE(UInt16) TYPE(Int64) TYPE(Boolean)

CALL(Reset)
    *m = (Box){.logs = m->logs, .log = m->log, .discrete = true};
    *m->v[ON] = *m->v[GEAR] = *m->v[TEETH] = *m->v[DECAY] = m->v[WEIGHT][0] = 1, m->v[WEIGHT][1] = 2;
    return fmi3OK;
}
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logs, void *own, fmi3LogMessageCallback log) {
    Box *m = malloc(sizeof *m);
    return m->logs = logs, m->log = log, fmi3Reset(m), m;
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logs, bool events, bool early,
                                  const unsigned *vr, size_t n, void *own, fmi3LogMessageCallback log,
                                  fmi3IntermediateUpdateCallback intermediate) {
    return fmi3InstantiateModelExchange(name, token, resources, visible, logs, own, log);
}
void fmi3FreeInstance(void *c) { assert(!dead), free(c); }

CALL(EnterInitializationMode, bool a, double tolerance, double t, bool b, double stop)
    return *m->v[TIME] = m->event = t, fmi3OK;
}
CALL(ExitInitializationMode)
    int quirk = *m->v[QUIRK];
    if (quirk == GUESS) *m->v[X] = 7;
    if (quirk == ANCHOR) *m->v[REST] = *m->v[X];
    if (quirk >= DRY && m->logs) m->log(NULL, fmi3Error, "logStatusError", "there is no oil");
    return (dead = quirk == FATAL) ? fmi3Fatal : quirk == DRY ? fmi3Error : fmi3OK;
}
CALL(EnterEventMode) return m->event = *m->v[TIME], m->discrete = true, fmi3OK; }
CALL(UpdateDiscreteStates, bool *again, bool *end, bool *nominals, bool *jumped, bool *timed, double *t)
    if (*m->v[QUIRK] == LATE) m->push = *m->v[TIME] > 0.6;
    return *again = *end = *timed = false, *jumped = true, fmi3OK;
}
CALL(EnterContinuousTimeMode) return m->discrete = false, fmi3OK; }
CALL(SetTime, double t) return assert(t >= m->event), *m->v[TIME] = t, fmi3OK; }
CALL(SetContinuousStates, const double *x, size_t n) return m->v[X][0] = x[0], m->v[X][1] = x[1], fmi3OK; }
CALL(GetContinuousStates, double *x, size_t n) return x[0] = m->v[X][0], x[1] = m->v[X][1], fmi3OK; }
CALL(GetContinuousStateDerivatives, double *dx, size_t n) return dx[0] = rate(m, 0), dx[1] = rate(m, 1), fmi3OK; }
CALL(GetEventIndicators, double *z, size_t n) return *z = *m->v[TIME] - 0.6, fmi3OK; }
CALL(CompletedIntegratorStep, bool final, bool *event, bool *end)
    *end = false, *event = *m->v[QUIRK] == LATCH && !m->push && *m->v[X] > 0.3;
    return m->push += *event, fmi3OK;
}
CALL(DoStep, double t, double h, bool final, bool *event, bool *end, bool *early, double *reached)
    if (*m->v[QUIRK] == GRID) h = 0.125 * (int)((t + h - *m->v[TIME]) / 0.125 + 1e-9);
    for (int i = 0; i < 2; i++) m->v[X][i] += h * rate(m, i);
    return *event = *end = *early = false, *reached = *m->v[TIME] += h, fmi3OK;
}

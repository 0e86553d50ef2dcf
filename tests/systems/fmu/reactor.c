/* The stirred tank of conf/plants/reactor.py as an FMU of both kinds, for FMI = 2 or 3.
 * It refuses calls that the standard does not allow in its present mode.
 * With SHARED, every instance is the same memory, and nothing is refused. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The value references, in the order of VARIABLES in built_fmus.py. */
enum { TIME, CONCENTRATION, D_CONCENTRATION, TEMPERATURE, D_TEMPERATURE, COOLANT, DUTY, CELSIUS,
       FEED, SWING, FAILS_ABOVE, ONLY_STEP, QUIRK, LIVING, MADE, COUNT };
enum { PLAIN, SWITCH, HYSTERESIS, JUMP, TIMER, NO_RESET, FATAL_FAILURE };
enum { OK, WARNING, DISCARD, ERROR, FATAL };
enum { NEW, INITIALISING, EVENT, CONTINUOUS, STEPPING, BROKEN };

#if FMI == 2
#include "fmi2Functions.h"
#define API(two, three) fmi2Status fmi2##two
#define AND_COUNT
typedef fmi2CallbackLogger Logger;
typedef fmi2Boolean Flag;
#else
#include "fmi3Functions.h"
#define API(two, three) fmi3Status fmi3##three
#define AND_COUNT , size_t count
typedef fmi3LogMessageCallback Logger;
typedef fmi3Boolean Flag;
#endif

typedef struct { double v[COUNT], last_event; int mode, steps, quenching, unread; Logger log; } Tank;
static int living, made;

static int fail(Tank *m, const char *why) {
#if FMI == 2
    m->log(NULL, "tank", fmi2Error, "error", "%s", why);
#else
    m->log(NULL, fmi3Error, "error", why);
#endif
    m->mode = BROKEN;
    return m->v[QUIRK] == FATAL_FAILURE ? FATAL : ERROR;
}
#ifdef SHARED
#define REQUIRE(test) Tank *m = c
#else
#define REQUIRE(test) Tank *m = c; if (m->mode == BROKEN || !(test)) return fail(m, "not " #test)
#endif

static void restore(Tank *m) {
    memset(m->v, 0, sizeof m->v);
    m->v[CONCENTRATION] = 0.85, m->v[TEMPERATURE] = 324, m->v[COOLANT] = 300;
    m->v[FEED] = 1, m->v[FAILS_ABOVE] = 1e9;
    m->mode = NEW, m->quenching = m->unread = m->last_event = 0;
}

static void *make(Logger log, int steps) {
#ifdef SHARED
    static Tank only;
    Tank *m = &only;
#else
    Tank *m = malloc(sizeof *m);
#endif
    restore(m);
    m->log = log, m->steps = steps, living++, made++;
    return m;
}

static void release(void *c) {
    living--;
#ifndef SHARED
    free(c);
#endif
}

static void rates(const Tank *m, double t, const double *x, double *dx) {
    double burn = 7.2e10 * exp(-8750 / x[1]) * x[0];
    double inlet = 350 + m->v[SWING] * sin(t / 20) - 30 * m->quenching;
    dx[0] = (m->v[FEED] - x[0] - burn) / 60;
    dx[1] = (inlet - x[1] + 5e4 / 239 * burn + 5e4 / 23900 * (m->v[COOLANT] - x[1])) / 60;
}

static double threshold(const Tank *m) {
    return m->v[QUIRK] == SWITCH ? 330 : m->quenching ? 320 : 335;
}

/* Returns whether the state jumped. */
static int update(Tank *m) {
    double heat = m->v[TEMPERATURE];
    if (m->v[QUIRK] == SWITCH || m->v[QUIRK] == HYSTERESIS) m->quenching = heat > threshold(m);
    if (m->v[QUIRK] != JUMP || heat <= 335) return 0;
    m->v[TEMPERATURE] = 320;
    return 1;
}

/* Runge-Kutta steps of at most 0.1 s, and shorter ones while it burns fast. */
static int step(void *c, double t, double length) {
    REQUIRE(m->mode == STEPPING && length > 0 && fabs(t - m->v[TIME]) < 1e-9);
    if (m->v[ONLY_STEP] && length != m->v[ONLY_STEP]) return fail(m, "another step");
    for (double left = length; left > 0;) {
        double x[2] = {m->v[CONCENTRATION], m->v[TEMPERATURE]}, k[2] = {0, 0};
        double h = fmin(left, fmin(0.1, 0.2 / (1.2e9 * exp(-8750 / x[1]))));
        for (int stage = 0; stage < 4; stage++) {
            double reach = h * ((stage + 1) / 2) / 2, weight = h * (stage % 3 ? 2 : 1) / 6;
            double at[2] = {x[0] + reach * k[0], x[1] + reach * k[1]};
            rates(m, t + length - left + reach, at, k);
            m->v[CONCENTRATION] += weight * k[0], m->v[TEMPERATURE] += weight * k[1];
        }
        left -= h;
        update(m);
        if (m->v[TEMPERATURE] > m->v[FAILS_ABOVE]) return fail(m, "the tank boils");
    }
    m->v[TIME] = t + length, m->unread = 0;
    return OK;
}

API(SetReal, SetFloat64)(void *c, const unsigned *vr, size_t n, const double *value AND_COUNT) {
    for (size_t i = 0; i < n; i++) {
        REQUIRE(vr[i] == COOLANT ? m->mode != NEW : m->mode == NEW);
        m->v[vr[i]] = value[i], m->unread = m->mode == STEPPING;
    }
    return OK;
}

API(GetReal, GetFloat64)(void *c, const unsigned *vr, size_t n, double *value AND_COUNT) {
    REQUIRE(m->mode != NEW && !m->unread);
    m->v[DUTY] = 5e4 * (m->v[TEMPERATURE] - m->v[COOLANT]) / 60;
    m->v[CELSIUS] = m->v[TEMPERATURE] - 273.15, m->v[LIVING] = living, m->v[MADE] = made;
    for (size_t i = 0; i < n; i++) value[i] = m->v[vr[i]];
    return OK;
}

API(Reset, Reset)(void *c) {
    if (((Tank *)c)->v[QUIRK] == NO_RESET) return ERROR;
    restore(c);
    return OK;
}

API(ExitInitializationMode, ExitInitializationMode)(void *c) {
    REQUIRE(m->mode == INITIALISING);
    if (m->v[FEED] > 5) return fail(m, "the feed is too rich");
    m->mode = m->steps ? STEPPING : EVENT;
    return OK;
}

API(EnterEventMode, EnterEventMode)(void *c) {
    REQUIRE(m->mode == CONTINUOUS);
    return m->mode = EVENT, m->last_event = m->v[TIME], OK;
}

API(EnterContinuousTimeMode, EnterContinuousTimeMode)(void *c) {
    REQUIRE(m->mode == EVENT);
    return m->mode = CONTINUOUS, OK;
}

API(CompletedIntegratorStep, CompletedIntegratorStep)(void *c, Flag final, Flag *event, Flag *end) {
    REQUIRE(m->mode == CONTINUOUS);
    return *event = *end = 0, OK;
}

API(GetEventIndicators, GetEventIndicators)(void *c, double *z, size_t n) {
    REQUIRE(m->mode == CONTINUOUS && n == 1);
    return *z = m->v[TEMPERATURE] - threshold(m), OK;
}

API(SetTime, SetTime)(void *c, double t) {
    REQUIRE(m->mode == CONTINUOUS && t >= m->last_event);
    return m->v[TIME] = t, OK;
}

API(SetContinuousStates, SetContinuousStates)(void *c, const double *x, size_t n) {
    REQUIRE(m->mode == CONTINUOUS && n == 2);
    return m->v[CONCENTRATION] = x[0], m->v[TEMPERATURE] = x[1], OK;
}

API(GetContinuousStates, GetContinuousStates)(void *c, double *x, size_t n) {
    REQUIRE(m->mode != NEW && n == 2);
    return x[0] = m->v[CONCENTRATION], x[1] = m->v[TEMPERATURE], OK;
}

API(GetDerivatives, GetContinuousStateDerivatives)(void *c, double *dx, size_t n) {
    REQUIRE(m->mode == CONTINUOUS && n == 2);
    double x[2] = {m->v[CONCENTRATION], m->v[TEMPERATURE]};
    if (x[1] > m->v[FAILS_ABOVE]) return fail(m, "the tank boils");
    return rates(m, m->v[TIME], x, dx), OK;
}

#if FMI == 2
void *fmi2Instantiate(fmi2String name, fmi2Type kind, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    callbacks->freeMemory(callbacks->allocateMemory(1, 8));
    return make(callbacks->logger, kind == fmi2CoSimulation);
}
void fmi2FreeInstance(void *c) { release(c); }
fmi2Status fmi2SetupExperiment(void *c, int a, double tolerance, double t, int b, double stop) {
    REQUIRE(m->mode == NEW);
    return m->v[TIME] = t, OK;
}
fmi2Status fmi2EnterInitializationMode(void *c) {
    REQUIRE(m->mode == NEW);
    return m->mode = INITIALISING, OK;
}
fmi2Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    REQUIRE(m->mode == EVENT);
    *info = (fmi2EventInfo){0, 0, 0, update(m), m->v[QUIRK] == TIMER, 5};
    return OK;
}
fmi2Status fmi2DoStep(void *c, double t, double length, int final) { return step(c, t, length); }
#else
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logging, void *environment, Logger log) {
    return make(log, 0);
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned *vr, size_t n, void *environment, Logger log,
                                  fmi3IntermediateUpdateCallback intermediate) {
    return make(log, 1);
}
void fmi3FreeInstance(void *c) { release(c); }
fmi3Status fmi3EnterInitializationMode(void *c, bool a, double tolerance, double t, bool b,
                                       double stop) {
    REQUIRE(m->mode == NEW);
    return m->v[TIME] = t, m->mode = INITIALISING, OK;
}
fmi3Status fmi3UpdateDiscreteStates(void *c, bool *again, bool *end, bool *nominals, bool *jumped,
                                    bool *timed, double *when) {
    REQUIRE(m->mode == EVENT);
    *again = *end = *nominals = false, *jumped = update(m);
    return *timed = m->v[QUIRK] == TIMER, *when = 5, OK;
}
fmi3Status fmi3DoStep(void *c, double t, double length, bool final, bool *event, bool *end,
                      bool *early, double *reached) {
    *event = *end = *early = false, *reached = t + length;
    return step(c, t, length);
}
#endif

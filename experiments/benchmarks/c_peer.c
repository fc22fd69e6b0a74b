// The SVIRS model in C, arranged so that the compiler steps a block of paths in its vectors.
//
// It does what jaxepi does in a step: Heun's method around exact geometric noise, exact switches,
// Threefry-2x32 and single-precision draws. It has none of the guards. c_peer.py defines TABLE,
// EXITS and INITIAL, so that the compiler knows the model's numbers too.
#include <math.h>
#include <stdint.h>

enum { LANES = 32, SIZE = 4 };
enum { A, Q, P, B, BETA, GAMMA, ALPHA0, ALPHA1, ALPHA2, ALPHA3, SIGMA, COLUMNS = SIGMA + SIZE };
static const double table[2][COLUMNS] = TABLE, exits[2] = EXITS, initial[SIZE] = INITIAL;

#define INLINED static inline __attribute__((always_inline))
#define AT(column) (regime ? table[1][column] : table[0][column])
#define MEAN_HOLDING (regime ? (float)(1 / exits[1]) : (float)(1 / exits[0]))

typedef struct { float first, second; } Pair;
typedef struct { double S, V, I, R; } State;

INLINED float uniform(uint32_t word) { return ((int32_t)(word >> 9) + 0.5f) / (1 << 23); }

INLINED Pair uniforms(uint32_t path, uint32_t position, uint32_t slot) {
  static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t keys[3] = {7, path, 7 ^ path ^ 0x1BD11BDA};
  uint32_t x = position + keys[0], y = slot + keys[1];
#pragma GCC unroll 20
  for (int round = 0; round < 20; round++) {
    const int shift = rotations[round % 8], injection = round / 4 + 1;
    x += y;
    y = x ^ (y << shift | y >> (32 - shift));
    if (round % 4 == 3) {
      x += keys[injection % 3];
      y += keys[(injection + 1) % 3] + injection;
    }
  }
  return (Pair){uniform(x), uniform(y)};
}

// Box and Muller. A sine beside a cosine would be merged into a call that has no vector form.
INLINED Pair normals(Pair u) {
  const float radius = sqrtf(-2 * logf(u.first)), angle = 2 * (float)M_PI * u.second;
  return (Pair){radius * cosf(angle), radius * cosf(angle - (float)M_PI_2)};
}

INLINED State drift(int regime, State x) {
  const double infections = AT(B) * (x.S + AT(BETA) * x.V) * x.I;
  const double vaccinated = AT(P) * x.S - AT(GAMMA) * x.V, waned = AT(ALPHA2) * x.R;
  const double recovered = AT(ALPHA3) * x.I, death = AT(ALPHA0);
  return (State){
      (1 - AT(Q)) * AT(A) - infections - vaccinated + waned - death * x.S,
      AT(Q) * AT(A) + vaccinated - death * x.V,
      infections - recovered - (death + AT(ALPHA1)) * x.I,
      recovered - waned - death * x.R,
  };
}

INLINED State moved(State x, double step, State rate) {
  return (State){x.S + step * rate.S, x.V + step * rate.V, x.I + step * rate.I, x.R + step * rate.R};
}

INLINED State times(State x, State y) { return (State){x.S * y.S, x.V * y.V, x.I * y.I, x.R * y.R}; }

INLINED double growth(double sigma, double step, double increment) {
  return exp(sigma * (increment - sigma * step / 2));
}

// Fills `saved`, shaped (paths, count, SIZE). The paths are a multiple of LANES.
void simulate(int paths, int count, const double *ts, double dt, State *saved) {
#pragma omp parallel for schedule(dynamic)
  for (int block = 0; block < paths; block += LANES) {
    double S[LANES], V[LANES], I[LANES], R[LANES], until_switch[LANES], until_output[LANES];
    float noise[SIZE][LANES], holding[LANES];
    int regimes[LANES];
    uint32_t position = 0;
    for (int lane = 0; lane < LANES; lane++) {
      const Pair u = uniforms(block + lane, 0, 3);
      const int regime = regimes[lane] = u.first < exits[0] / (exits[0] + exits[1]);
      until_switch[lane] = -logf(u.second) * MEAN_HOLDING;
      S[lane] = initial[0], V[lane] = initial[1], I[lane] = initial[2], R[lane] = initial[3];
    }
    for (int output = 0; output < count; output++) {
      for (int lane = 0; lane < LANES; lane++) until_output[lane] = output ? ts[output] - ts[output - 1] : 0;
      for (int unfinished = output; unfinished; position++) {
#pragma omp simd
        for (int lane = 0; lane < LANES; lane++) {
          const Pair one = normals(uniforms(block + lane, position, 0));
          const Pair other = normals(uniforms(block + lane, position, 1));
          noise[0][lane] = one.first, noise[1][lane] = one.second;
          noise[2][lane] = other.first, noise[3][lane] = other.second;
          holding[lane] = -logf(uniforms(block + lane, position, 2).first);
        }
        unfinished = 0;
#pragma GCC ivdep
        for (int lane = 0; lane < LANES; lane++) {
          const int regime = regimes[lane];
          const double step = fmin(dt, fmin(until_switch[lane], until_output[lane]));
          const double root = sqrt(step);
          const State factors = {
              growth(AT(SIGMA + 0), step, root * noise[0][lane]),
              growth(AT(SIGMA + 1), step, root * noise[1][lane]),
              growth(AT(SIGMA + 2), step, root * noise[2][lane]),
              growth(AT(SIGMA + 3), step, root * noise[3][lane]),
          };
          const State x = {S[lane], V[lane], I[lane], R[lane]}, first = drift(regime, x);
          const State second = drift(regime, times(factors, moved(x, step, first)));
          const State y = moved(times(factors, moved(x, step / 2, first)), step / 2, second);
          S[lane] = y.S, V[lane] = y.V, I[lane] = y.I, R[lane] = y.R;

          const int switches = until_switch[lane] <= step;
          const double sojourn = holding[lane] * (regime ? 1 / exits[0] : 1 / exits[1]);
          until_switch[lane] = switches ? sojourn : until_switch[lane] - step;
          regimes[lane] = regime ^ switches;
          until_output[lane] -= step;
          unfinished |= until_output[lane] > 1e-9 * dt;
        }
      }
      for (int lane = 0; lane < LANES; lane++)
        saved[(block + lane) * count + output] = (State){S[lane], V[lane], I[lane], R[lane]};
    }
  }
}

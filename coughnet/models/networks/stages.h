/* The kernel for one vector width. Wants LANES, GROUP (how many vectors of output channels the
 * registers hold for 14 positions) and TARGET. A winner is the corner, 0 to 3, of a pooling window
 * that held the maximum, or NONE where ReLU cut it off. */

#define vec NAME(vec)
#define mask NAME(mask)
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t mask __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define AT(pointer) (*(vec *)(pointer))
#define NONE 4

/* Pooling and ReLU: keep `value` and its corner in the lanes where it beats `best`. */
#define CONTEST(best, winner, value, corner)                             \
    do {                                                                 \
        mask wins = (value) > (best);                                    \
        (best) = (vec)(((mask)(value) & wins) | ((mask)(best) & ~wins)); \
        (winner) = (wins & (corner)) | ((winner) & ~wins);               \
    } while (0)

TARGET static inline __attribute__((always_inline)) void NAME(first)(
    const float *mel, const float *w1, const float *b1, float *hidden, int32_t *winners) {
    for (int c = 0; c < CH1; c += LANES) {
        vec w[9], bias = AT(b1 + c);
        UNROLL for (int t = 0; t < 9; t++) w[t] = AT(w1 + t * CH1 + c);
        for (int i = 0; i < ROWS1; i++)
            for (int j = 0; j < COLS1; j++) {
                const float *patch = mel + 2 * i * BANDS + 2 * j;
                vec best = {0};
                mask winner = (mask){0} + NONE;
                UNROLL for (int k = 0; k < 4; k++) {
                    vec sum = bias;
                    UNROLL for (int t = 0; t < 9; t++)
                        sum += w[t] * patch[(k / 2 + t / 3) * BANDS + k % 2 + t % 3];
                    CONTEST(best, winner, sum, k);
                }
                AT(hidden + (i * COLS1 + j) * CH1 + c) = best;
                if (winners) *(mask *)(winners + (i * COLS1 + j) * CH1 + c) = winner;
            }
    }
}

TARGET static void NAME(forward)(const float *mel, const float *w1, const float *b1,
                                 const float *w2, const float *b2, float *hidden, float *out,
                                 uint8_t *winners) {
    NAME(first)(mel, w1, b1, hidden, NULL);
    for (int o = 0; o < CH2; o += GROUP * LANES)
        for (int i = 0; i < ROWS; i++) {
            vec sum[2 * COLS2][GROUP];
            UNROLL for (int p = 0; p < 2 * COLS2; p++)
                UNROLL for (int g = 0; g < GROUP; g++) sum[p][g] = AT(b2 + o + g * LANES);
            for (int row = 0; row < 3; row++) {
                const float *a = hidden + (2 * i + row) * COLS1 * CH1;
                const float *w = w2 + row * 3 * CH1 * CH2 + o;
                for (int c = 0; c < 3 * CH1; c++, a++, w += CH2)
                    UNROLL for (int p = 0; p < 2 * COLS2; p++)
                        UNROLL for (int g = 0; g < GROUP; g++)
                            sum[p][g] += AT(w + g * LANES) * a[(p / COLS2 * COLS1 + p % COLS2) * CH1];
            }
            vec best[COLS][GROUP];
            mask winner[COLS][GROUP];
            UNROLL for (int j = 0; j < COLS; j++)
                UNROLL for (int g = 0; g < GROUP; g++) {
                    best[j][g] = (vec){0};
                    winner[j][g] = (mask){0} + NONE;
                    UNROLL for (int k = 0; k < 4; k++)
                        if (2 * j + k % 2 < COLS2) /* The last window hangs over the edge. */
                            CONTEST(best[j][g], winner[j][g], sum[k / 2 * COLS2 + 2 * j + k % 2][g], k);
                }
            for (int c = 0; c < GROUP * LANES; c++)
                UNROLL for (int j = 0; j < COLS; j++) {
                    int at = ((o + c) * ROWS + i) * COLS + j;
                    out[at] = best[j][c / LANES][c % LANES];
                    winners[at] = (uint8_t)winner[j][c / LANES][c % LANES];
                }
        }
}

TARGET static void NAME(backward)(const float *mel, const float *w1, const float *b1,
                                  const float *w2, const float *grad, const uint8_t *winners,
                                  float *scratch, float *dw1, float *db1, float *dw2, float *db2) {
    float *hidden = scratch, *dhidden = scratch + SPACED;
    int32_t *corners = (int32_t *)(scratch + 2 * SPACED);
    /* Computing the first layer again is cheaper than fetching it from memory. */
    NAME(first)(mel, w1, b1, hidden, corners);
    memset(dhidden, 0, HIDDEN * sizeof(float));

    for (int o = 0; o < CH2; o++) {
        int places[ROWS * COLS + 1], live = 0;
        float values[ROWS * COLS + 1], total = 0;
        for (int p = 0; p < ROWS * COLS; p++) {
            int k = winners[o * ROWS * COLS + p];
            values[live] = grad[o * ROWS * COLS + p];
            places[live] = ((2 * (p / COLS) + k / 2) * COLS1 + 2 * (p % COLS) + k % 2) * CH1;
            live += (k != NONE) & (values[live] != 0);
        }
        for (int n = 0; n < live; n++) total += values[n];
        db2[o] += total;
        for (int row = 0; row < 3; row++)
            for (int c = 0; c < 3 * CH1; c += 6 * GROUP * LANES) {
                int weight = (o * 3 + row) * 3 * CH1 + c, shift = row * COLS1 * CH1 + c;
                vec dw[6 * GROUP], w[6 * GROUP];
                UNROLL for (int v = 0; v < 6 * GROUP; v++) {
                    dw[v] = AT(dw2 + weight + v * LANES);
                    w[v] = AT(w2 + weight + v * LANES);
                }
                for (int n = 0; n < live; n++) {
                    float value = values[n];
                    int at = places[n] + shift;
                    UNROLL for (int v = 0; v < 6 * GROUP; v++) {
                        dw[v] += AT(hidden + at + v * LANES) * value;
                        AT(dhidden + at + v * LANES) += w[v] * value;
                    }
                }
                UNROLL for (int v = 0; v < 6 * GROUP; v++) AT(dw2 + weight + v * LANES) = dw[v];
            }
    }

    for (int c = 0; c < CH1; c += LANES) {
        vec dw[9] = {{0}}, db = {0};
        for (int i = 0; i < ROWS1; i++)
            for (int j = 0; j < COLS1; j++) {
                const float *patch = mel + 2 * i * BANDS + 2 * j;
                int at = (i * COLS1 + j) * CH1 + c;
                mask corner = *(mask *)(corners + at), passed = (mask)AT(dhidden + at);
                db += (vec)(passed & (corner != NONE));
                UNROLL for (int k = 0; k < 4; k++) {
                    vec here = (vec)(passed & (corner == k));
                    UNROLL for (int t = 0; t < 9; t++)
                        dw[t] += here * patch[(k / 2 + t / 3) * BANDS + k % 2 + t % 3];
                }
            }
        AT(db1 + c) += db;
        UNROLL for (int t = 0; t < 9; t++) AT(dw1 + t * CH1 + c) += dw[t];
    }
}

#undef vec
#undef mask
#undef LANES
#undef GROUP
#undef TARGET

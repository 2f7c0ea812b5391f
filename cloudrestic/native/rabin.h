/* Declares what the two searches for chunk boundaries share.
 *
 * restic cuts a file after 64 bytes whose Rabin fingerprint ends in 20 zero bits.
 */
#include "native.h"

enum { WINDOW = 64, DEGREE = 53 };

/* Fingerprints are kept in the top DEGREE bits of a word, so that shifting a byte in drops the
 * overflow for free. A byte enters just above the unused bits. */
enum { UNUSED_BITS = 64 - DEGREE };
#define CUT_MASK ((((uint64_t)1 << 20) - 1) << UNUSED_BITS)

typedef struct {
    PyObject_HEAD
    uint64_t overflow[256]; /* b * x^53 mod P: replaces the byte that is shifted out on top */
    uint64_t entering[256]; /* b */
    uint64_t leaving[256];  /* b * x^512 mod P: cancels the byte that has left the window */
    char uses_vectors;
} Rabin;

int has_avx2(void);

/* Returns a position in [from, to] before which there is no cut. It is close to the first cut, or
 * else to `to`. Reads data[from - WINDOW, to). */
size_t skip_with_avx2(const Rabin *r, const uint8_t *data, size_t from, size_t to);

/* Finds the chunk boundaries at which restic cuts a file, on any processor.
 *
 * Rolling one fingerprint is a chain of dependent table look-ups, which leaves most of the
 * processor idle. But a fingerprint depends on its 64 bytes alone, so LANES neighbouring
 * stretches are rolled side by side, and the earliest hit among them is the cut.
 */
#include "rabin.h"

#include <structmember.h>

enum { LANES = 6, STRETCH = 4096 + 64 };

static uint64_t times_power_of_x(uint64_t value, int power, uint64_t polynomial)
{
    while (power-- > 0) {
        value <<= 1;
        if (value >> DEGREE)
            value ^= polynomial;
    }
    return value;
}

static inline uint64_t append(const Rabin *r, uint64_t h, uint8_t byte)
{
    return (h << 8) ^ r->entering[byte] ^ r->overflow[h >> 56];
}

/* Moves the window on by one byte, so that it ends with `next`, and returns its fingerprint. */
static inline uint64_t roll(const Rabin *r, uint64_t h, const uint8_t *next)
{
    return append(r, h, next[0]) ^ r->leaving[next[-WINDOW]];
}

/* Returns the first cut in [from, to), or `to`. Reads data[from - WINDOW, to). */
static size_t scan_one_lane(const Rabin *r, const uint8_t *data, size_t from, size_t to)
{
    uint64_t h = 0;
    for (size_t i = from - WINDOW; i < from; i++)
        h = append(r, h, data[i]);
    for (; from < to && (h & CUT_MASK); from++)
        h = roll(r, h, data + from);
    return from;
}

/* Returns how far all lanes got without a cut. Reads block[-WINDOW, LANES * STRETCH). */
static size_t scan_lanes(const Rabin *r, const uint8_t *block)
{
    uint64_t h[LANES] = {0};
    for (int i = -WINDOW; i < 0; i++)
        for (int lane = 0; lane < LANES; lane++)
            h[lane] = append(r, h[lane], block[lane * STRETCH + i]);
    for (size_t i = 0; i < STRETCH; i++) {
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) {
            if (__builtin_expect(!(h[lane] & CUT_MASK), 0))
                return i;
            h[lane] = roll(r, h[lane], block + lane * STRETCH + i);
        }
    }
    return STRETCH;
}

static size_t scan(const Rabin *r, const uint8_t *data, size_t from, size_t to)
{
    if (r->uses_vectors)
        return scan_one_lane(r, data, skip_with_avx2(r, data, from, to), to);
    for (; to - from >= LANES * STRETCH; from += LANES * STRETCH) {
        size_t clear = scan_lanes(r, data + from);
        /* Some lane holds a cut, but an earlier lane may have one further on. */
        if (clear < STRETCH)
            return scan_one_lane(r, data, from + clear, to);
    }
    return scan_one_lane(r, data, from, to);
}

static PyObject *find_cut(PyObject *self, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t from, to;
    if (!PyArg_ParseTuple(args, "y*nn", &data, &from, &to))
        return NULL;
    if (from < WINDOW || from > to || to > data.len) {
        PyBuffer_Release(&data);
        PyErr_SetString(PyExc_ValueError, "need 64 <= start <= end <= len(data)");
        return NULL;
    }
    size_t cut;
    Py_BEGIN_ALLOW_THREADS
    cut = scan((Rabin *)self, data.buf, (size_t)from, (size_t)to);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return PyLong_FromSize_t(cut);
}

static PyObject *rabin_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    unsigned long long polynomial;
    int vectors = 1;
    if (!PyArg_ParseTuple(args, "K|p", &polynomial, &vectors))
        return NULL;
    if (polynomial >> DEGREE != 1) {
        PyErr_SetString(PyExc_ValueError, "the polynomial must have degree 53");
        return NULL;
    }
    Rabin *r = (Rabin *)PyType_GenericAlloc(type, 0);
    if (r == NULL)
        return NULL;
    r->uses_vectors = vectors && has_avx2();
    for (uint64_t b = 0; b < 256; b++) {
        r->overflow[b] = times_power_of_x(b, DEGREE, polynomial) << UNUSED_BITS;
        r->entering[b] = b << UNUSED_BITS;
        r->leaving[b] = times_power_of_x(b, 8 * WINDOW, polynomial) << UNUSED_BITS;
    }
    return (PyObject *)r;
}

int add_rabin(PyObject *module)
{
    static PyMethodDef methods[] = {{"find_cut", find_cut, METH_VARARGS, NULL}, {0}};
    static PyMemberDef members[] = {{"uses_vectors", T_BOOL, offsetof(Rabin, uses_vectors), READONLY, NULL}, {0}};
    static PyType_Slot slots[] = {
        {Py_tp_new, rabin_new}, {Py_tp_dealloc, free_instance}, {Py_tp_methods, methods},
        {Py_tp_members, members}, {0},
    };
    static PyType_Spec spec = {"cloudrestic.native.Rabin", sizeof(Rabin), 0, Py_TPFLAGS_DEFAULT, slots};
    return add_type(module, &spec) ? 0 : -1;
}

/* Makes large buffers cheaper to allocate.
 *
 * They are allocated and freed thousands of times, and getting new pages from the kernel is slow.
 */
#include "platform.h"

enum { HUGE_PAGE = 2 << 20 };

static PyObject *tune_allocator(PyObject *Py_UNUSED(module), PyObject *args)
{
    int largest_reused;
    if (!PyArg_ParseTuple(args, "i", &largest_reused))
        return NULL;
    reuse_buffers(largest_reused);
    Py_RETURN_NONE;
}

static PyObject *trim_heap(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    Py_BEGIN_ALLOW_THREADS
    return_free_pages();
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

/* Covers every page that the buffer touches, because a mapping that was advised only in part can
 * no longer grow. */
void ask_for_huge_pages(void *start, size_t size)
{
    size_t lead = (uintptr_t)start % (size_t)sysconf(_SC_PAGESIZE);
    if (size >= 2 * HUGE_PAGE)
        advise_huge_pages((void *)((uintptr_t)start - lead), lead + size);
}

typedef struct {
    const char *data, *records;
    Py_ssize_t data_size, records_size, base;
} Part;

/* Copies the blobs of all parts to `out`, if that is given. Returns their size, or -1. */
static Py_ssize_t copy_blobs(const Part *parts, Py_ssize_t count, char *out)
{
    Py_ssize_t size = 0;
    for (const Part *part = parts; part < parts + count; part++)
        for (size_t i = 0; i < (size_t)part->records_size / sizeof(Record); i++) {
            Record r;
            memcpy(&r, part->records + i * sizeof r, sizeof r);
            if (part->base < 0 || r.offset < part->base || (int64_t)r.offset - part->base + r.length > part->data_size)
                return -1;
            if (out != NULL)
                memcpy(out + size, part->data + (r.offset - part->base), r.length);
            if (__builtin_add_overflow(size, r.length, &size))
                return -1;
        }
    return size;
}

static PyObject *join_blobs(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *batches, *joined = NULL;
    const char *trailer;
    Py_ssize_t count, size, trailer_size;
    Part *parts;
    if (!PyArg_ParseTuple(args, "Oy#", &batches, &trailer, &trailer_size)
        || !(parts = new_jobs(batches, sizeof *parts, &count)))
        return NULL;
    for (Part *p = parts; p < parts + count; p++)
        if (!PyArg_ParseTuple(PyTuple_GetItem(batches, p - parts), "y#y#n", &p->data, &p->data_size, &p->records,
                              &p->records_size, &p->base))
            goto done;
    if ((size = copy_blobs(parts, count, NULL)) < 0 || size > PY_SSIZE_T_MAX - trailer_size) {
        PyErr_SetString(PyExc_ValueError, "a blob lies outside its buffer");
    } else if ((joined = PyBytes_FromStringAndSize(NULL, size + trailer_size))) {
        char *out = PyBytes_AsString(joined);
        Py_BEGIN_ALLOW_THREADS
        ask_for_huge_pages(out, (size_t)size);
        copy_blobs(parts, count, out);
        memcpy(out + size, trailer, (size_t)trailer_size);
        Py_END_ALLOW_THREADS
    }
done:
    free(parts);
    return joined;
}

int add_memory(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"tune_allocator", tune_allocator, METH_VARARGS, NULL},
        {"trim_heap", trim_heap, METH_NOARGS, NULL},
        {"join_blobs", join_blobs, METH_VARARGS, NULL},
        {0},
    };
    return PyModule_AddFunctions(module, functions);
}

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

/* Covers every page that the buffer touches, because a mapping that was advised only in part can
 * no longer grow. */
void ask_for_huge_pages(void *start, size_t size)
{
    size_t lead = (uintptr_t)start % (size_t)sysconf(_SC_PAGESIZE);
    if (size >= 2 * HUGE_PAGE)
        advise_huge_pages((void *)((uintptr_t)start - lead), lead + size);
}

static PyObject *join(PyObject *Py_UNUSED(module), PyObject *pieces)
{
    struct Piece { char *bytes; Py_ssize_t size; } *all;
    Py_ssize_t count, size = 0;
    PyObject *joined = NULL;
    if (!(all = new_jobs(pieces, sizeof *all, &count)))
        return NULL;
    for (Py_ssize_t i = 0; i < count; i++) {
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(pieces, i), &all[i].bytes, &all[i].size))
            goto done;
        if (__builtin_add_overflow(size, all[i].size, &size)) {
            PyErr_NoMemory();
            goto done;
        }
    }
    if ((joined = PyBytes_FromStringAndSize(NULL, size))) {
        char *next = PyBytes_AsString(joined);
        Py_BEGIN_ALLOW_THREADS
        ask_for_huge_pages(next, (size_t)size);
        for (Py_ssize_t i = 0; i < count; next += all[i++].size)
            memcpy(next, all[i].bytes, (size_t)all[i].size);
        Py_END_ALLOW_THREADS
    }
done:
    free(all);
    return joined;
}

int add_memory(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"tune_allocator", tune_allocator, METH_VARARGS, NULL}, {"join", join, METH_O, NULL}, {0},
    };
    return PyModule_AddFunctions(module, functions);
}

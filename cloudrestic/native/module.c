#include "native.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

int add_type(PyObject *module, PyType_Spec *spec)
{
    PyObject *type = PyType_FromSpec(spec);
    if (type == NULL)
        return -1;
    int status = PyModule_AddType(module, (PyTypeObject *)type);
    Py_DECREF(type);
    return status;
}

void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *tune_allocator(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
#ifdef __GLIBC__
    /* Buffers of some MiB are made in one thread and freed in another, thousands of times.
     * By default glibc returns each to the kernel, which must fault it in and zero it again,
     * and keeps a separate heap per thread, so that their peaks add up. */
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#endif
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    {"tune_allocator", tune_allocator, METH_NOARGS, NULL},
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL && (add_rabin(module) || add_blob_table(module) || add_files(module)))
        Py_CLEAR(module);
    return module;
}

/* Defines the extension module, and the helper functions that its parts share. */
#include "native.h"

PyTypeObject *add_type(PyObject *module, PyType_Spec *spec)
{
    PyObject *type = PyType_FromSpec(spec);
    if (type != NULL && PyModule_AddType(module, (PyTypeObject *)type))
        Py_CLEAR(type);
    return (PyTypeObject *)type;
}

void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

void *new_jobs(PyObject *items, size_t job_size, Py_ssize_t *count)
{
    if ((*count = PyTuple_Size(items)) < 0)
        return NULL;
    void *jobs = calloc((size_t)*count + 1, job_size);
    return jobs ? jobs : PyErr_NoMemory();
}

int enter(int *is_busy)
{
    if (*is_busy)
        PyErr_SetString(PyExc_RuntimeError, "another thread is using this object");
    return !(*is_busy)++;
}

PyThreadState *release_gil_for(Py_ssize_t bytes)
{
    return bytes >= 64 << 10 ? PyEval_SaveThread() : NULL;
}

void retake_gil(PyThreadState *thread)
{
    if (thread != NULL)
        PyEval_RestoreThread(thread);
}

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL
        && (add_rabin(module) || add_blob_table(module) || add_libraries(module) || add_sealer(module)
            || add_formats(module) || add_listing(module) || add_reading(module) || add_target(module)
            || add_memory(module)))
        Py_CLEAR(module);
    return module;
}

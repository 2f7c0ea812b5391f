/* Defines the extension module, and the helper functions that its parts share. */
#include "native.h"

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

void *new_jobs(PyObject *items, size_t job_size, Py_ssize_t *count)
{
    if ((*count = PyTuple_Size(items)) < 0)
        return NULL;
    void *jobs = calloc((size_t)*count + 1, job_size);
    return jobs ? jobs : PyErr_NoMemory();
}

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL
        && (add_rabin(module) || add_blob_table(module) || add_files(module) || add_memory(module)))
        Py_CLEAR(module);
    return module;
}

/* Declares what the C files of the extension share. Only the limited API of Python 3.11 is used. */
#ifndef CLOUDRESTIC_NATIVE_H
#define CLOUDRESTIC_NATIVE_H

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "records.h"

#include <stdio.h>
#include <stdlib.h>

/* In the headers of Python 3.12 and early 3.13, these macros take no reference, even for the
 * limited API of 3.11. A wheel that was built with them would crash Python 3.11. */
#undef Py_RETURN_NONE
#undef Py_RETURN_TRUE
#undef Py_RETURN_FALSE
#define Py_RETURN_NONE return Py_NewRef(Py_None)
#define Py_RETURN_TRUE return Py_NewRef(Py_True)
#define Py_RETURN_FALSE return Py_NewRef(Py_False)

/* Each of these adds its names to the module and returns 0, or sets an exception and returns -1. */
int add_rabin(PyObject *module);
int add_blob_table(PyObject *module);
int add_libraries(PyObject *module);
int add_sealer(PyObject *module);
int add_formats(PyObject *module);
int add_listing(PyObject *module);
int add_reading(PyObject *module);
int add_target(PyObject *module);
int add_memory(PyObject *module);

/* Returns the new type, which lives as long as the process, or NULL. */
PyTypeObject *add_type(PyObject *module, PyType_Spec *spec);
void free_instance(PyObject *self);
void ask_for_huge_pages(void *start, size_t size);

/* Returns a copy of one record of a run, whose name is certain to end. */
static inline File file_at(const Py_buffer *run, size_t number)
{
    File file;
    memcpy(&file, (const char *)run->buf + number * sizeof file, sizeof file);
    file.name[file.name_size] = '\0';
    return file;
}

/* Counts a user of an object that works without the GIL. Raises and returns 0 unless it is the only one. */
int enter(int *is_busy);

/* Releases the GIL, unless getting it back from a busy thread would cost more than this much work. */
PyThreadState *release_gil_for(Py_ssize_t bytes);
void retake_gil(PyThreadState *thread);

/* Allocates a zeroed array with one job per item. Batches come as tuples, which cannot change, so
 * pointers into their items stay valid while the GIL is released. */
void *new_jobs(PyObject *items, size_t job_size, Py_ssize_t *count);

#endif

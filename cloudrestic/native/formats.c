/* Offers Python the parsers and encoders of entries.c, for a whole list of entries at a time. */
#include "native.h"

/* Python's buffers of some entries of a tree. */
typedef struct {
    Py_buffer *buffers;
    Py_ssize_t count, size;
} Entries;

/* A converter for "O&", from a list of objects that have a buffer. */
static int as_entries(PyObject *list, Entries *e)
{
    if (list == NULL) {
        while (e->count > 0)
            PyBuffer_Release(&e->buffers[--e->count]);
        free(e->buffers);
        return 0;
    }
    Py_ssize_t count = PyList_Size(list);
    if (count < 0)
        return 0;
    *e = (Entries){calloc((size_t)count + 1, sizeof(Py_buffer)), 0, 0};
    if (e->buffers == NULL)
        return PyErr_NoMemory() != NULL;
    for (; e->count < count; e->size += e->buffers[e->count++].len) {
        PyObject *entry = PyList_GetItem(list, e->count);
        if (entry == NULL || PyObject_GetBuffer(entry, &e->buffers[e->count], PyBUF_SIMPLE))
            return as_entries(NULL, e);
    }
    return Py_CLEANUP_SUPPORTED;
}

static Text text_of(const Py_buffer *buffer)
{
    return (Text){buffer->buf, (const char *)buffer->buf + buffer->len};
}

static PyObject *decode_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    Entries entries;
    if (!PyArg_ParseTuple(args, "O&", as_entries, &entries))
        return NULL;
    PyObject *records = PyBytes_FromStringAndSize(NULL, entries.count * (Py_ssize_t)sizeof(File));
    if (records != NULL) {
        char *out = PyBytes_AsString(records);
        PyThreadState *thread = release_gil_for(entries.size);
        for (Py_ssize_t i = 0; i < entries.count; i++, out += sizeof(File)) {
            File file;
            parse_file(text_of(&entries.buffers[i]), &file);
            memcpy(out, &file, sizeof file);
        }
        retake_gil(thread);
    }
    as_entries(NULL, &entries);
    return records;
}

static PyObject *encode_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer run, owner;
    if (!PyArg_ParseTuple(args, "y*y*", &run, &owner))
        return NULL;
    size_t count = (size_t)run.len / sizeof(File);
    char *start = calloc(count + 1, LONGEST_FILE + (size_t)owner.len), *end = start;
    PyThreadState *thread = release_gil_for(run.len);
    int are_read = 1;
    for (size_t i = 0; start != NULL && i < count; i++) {
        File file = file_at(&run, i);
        are_read &= file.state != ODD && (file.size == 0 || has_id(&file));
        if (i)
            *end++ = ',';
        end = put_file(end, &file, text_of(&owner));
    }
    retake_gil(thread);
    PyObject *text = !start     ? PyErr_NoMemory()
                     : are_read ? PyBytes_FromStringAndSize(start, end - start)
                                : PyErr_Format(PyExc_ValueError, "a file has not been read");
    free(start);
    PyBuffer_Release(&run);
    PyBuffer_Release(&owner);
    return text;
}

static PyObject *match_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer run, owner, tree;
    if (!PyArg_ParseTuple(args, "y*y*y*", &run, &owner, &tree))
        return NULL;
    size_t count = (size_t)run.len / sizeof(File), done = 0;
    File *files = calloc(count + 1, sizeof *files);
    Text text = text_of(&tree);
    PyThreadState *thread = release_gil_for(run.len);
    for (; files != NULL && done < count; files[done++].state = UNCHANGED) {
        files[done] = file_at(&run, done);
        if ((done && !take(&text, ",")) || !take_same_file(&text, &files[done], text_of(&owner)))
            break;
    }
    retake_gil(thread);
    PyObject *result = done < count ? Py_NewRef(Py_None)
                                    : Py_BuildValue("y#n", files, (Py_ssize_t)(count * sizeof *files),
                                                    (Py_ssize_t)(text.at - (const char *)tree.buf));
    free(files);
    PyBuffer_Release(&run);
    PyBuffer_Release(&owner);
    PyBuffer_Release(&tree);
    return result;
}

typedef struct {
    int minds_inode, minds_ctime;
    Py_ssize_t files, entries; /* How many of each are done. */
} Comparison;

/* Walks both lists in order of name, until one ends or an entry that is not plain is in the way. */
static void compare(const Py_buffer *run, const Entries *earlier, int is_all, Comparison *c)
{
    File old;
    for (Py_ssize_t parsed = -1; c->files < run->len / (Py_ssize_t)sizeof(File);) {
        if (c->entries == earlier->count) {
            c->files = is_all ? run->len / (Py_ssize_t)sizeof(File) : c->files;
            return;
        }
        if (parsed != c->entries)
            parse_file(text_of(&earlier->buffers[parsed = c->entries]), &old);
        File new = file_at(run, (size_t)c->files);
        int order = strcmp(new.name, old.name);
        if (order >= 0 && old.state == ODD)
            return;
        if (order == 0) {
            int is_same = new.size == old.size && new.mtime == old.mtime && (!c->minds_inode || new.inode == old.inode)
                          && (!c->minds_ctime || new.ctime == old.ctime);
            new.state = is_same ? UNCHANGED : MODIFIED;
            if (is_same)
                memcpy(new.id, old.id, ID_SIZE);
            memcpy((char *)run->buf + (size_t)c->files * sizeof new, &new, sizeof new);
        }
        c->files += order <= 0;
        c->entries += order >= 0;
    }
}

static PyObject *compare_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer run;
    Entries earlier;
    int is_all;
    Comparison c = {0};
    if (!PyArg_ParseTuple(args, "w*O&ppp", &run, as_entries, &earlier, &is_all, &c.minds_inode, &c.minds_ctime))
        return NULL;
    PyThreadState *thread = release_gil_for(run.len);
    compare(&run, &earlier, is_all, &c);
    retake_gil(thread);
    as_entries(NULL, &earlier);
    PyBuffer_Release(&run);
    return Py_BuildValue("nn", c.files, c.entries);
}

static PyObject *decode_listing(PyObject *args, int (*parse)(Text, Record *, Listing *), size_t shortest)
{
    Py_buffer text;
    Listing listing;
    if (!PyArg_ParseTuple(args, "y*", &text))
        return NULL;
    Record *records = malloc(((size_t)text.len / shortest + 1) * sizeof *records);
    PyThreadState *thread = release_gil_for(text.len);
    int is_usual = records != NULL && parse(text_of(&text), records, &listing);
    retake_gil(thread);
    PyObject *result = is_usual ? Py_BuildValue("Ny#", PyBool_FromLong(listing.is_tree), records,
                                                (Py_ssize_t)(listing.count * sizeof *records))
                                : Py_NewRef(Py_None);
    free(records);
    PyBuffer_Release(&text);
    return result;
}

static PyObject *decode_indexed_blobs(PyObject *Py_UNUSED(module), PyObject *args)
{
    return decode_listing(args, parse_indexed_blobs, SHORTEST_INDEXED);
}

static PyObject *decode_pack_header(PyObject *Py_UNUSED(module), PyObject *args)
{
    return decode_listing(args, parse_header, SHORTEST_IN_HEADER);
}

int add_formats(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"decode_files", decode_files, METH_VARARGS, NULL},
        {"encode_files", encode_files, METH_VARARGS, NULL},
        {"match_files", match_files, METH_VARARGS, NULL},
        {"compare_files", compare_files, METH_VARARGS, NULL},
        {"decode_indexed_blobs", decode_indexed_blobs, METH_VARARGS, NULL},
        {"decode_pack_header", decode_pack_header, METH_VARARGS, NULL},
        {0},
    };
    return PyModule_AddFunctions(module, functions);
}

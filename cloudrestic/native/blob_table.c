/* A hash table from blob ID to places in packs, with no Python object per blob.
 *
 * A record takes 48 bytes. Slots hold record numbers and are between 3/8 and 3/4 full, which
 * adds 5 to 11 bytes. No method releases the GIL, so each is atomic.
 */
#include "native.h"

/* Look-ups walk past all copies of a blob, so a hostile index must not add them without end. */
enum { ID_SIZE = 32, MAX_COPIES = 64, MAX_RECORDS = 1 << 30 };

typedef struct {
    uint8_t id[ID_SIZE];
    uint32_t pack, offset, length, uncompressed_length;
} Record;

typedef struct {
    PyObject_HEAD
    Record *records;
    uint32_t *slots; /* 0 if free, else 1 + the record's number */
    size_t count, slot_count;
    uint64_t salt; /* IDs in an index are only claims: they must not choose their own slots */
} Table;

static size_t first_slot(const Table *t, const uint8_t *id)
{
    uint64_t hash = t->salt, word;
    for (int i = 0; i < ID_SIZE; i += 8) {
        memcpy(&word, id + i, 8);
        hash = (hash ^ word) * 0x9E3779B97F4A7C15u;
        hash = (hash ^ (hash >> 32)) * 0xD6E8FEB86659FD93u;
        hash ^= hash >> 29;
    }
    return hash & (t->slot_count - 1);
}

/* The next record for `id` from *slot on, or NULL with *slot left at a free slot. */
static const Record *next_copy(const Table *t, const uint8_t *id, size_t *slot)
{
    while (t->slots[*slot]) {
        const Record *record = &t->records[t->slots[*slot] - 1];
        *slot = (*slot + 1) & (t->slot_count - 1);
        if (memcmp(record->id, id, ID_SIZE) == 0)
            return record;
    }
    return NULL;
}

static int grow(Table *t)
{
    size_t slot_count = t->slot_count ? 2 * t->slot_count : 64;
    if (t->count >= MAX_RECORDS || slot_count > SIZE_MAX / sizeof(Record))
        goto no_memory;
    /* Pages past the last record are never touched, so they cost no memory. */
    Record *records = realloc(t->records, slot_count / 4 * 3 * sizeof(Record));
    if (records == NULL)
        goto no_memory;
    t->records = records;
    uint32_t *slots = calloc(slot_count, sizeof(uint32_t));
    if (slots == NULL)
        goto no_memory;
    free(t->slots);
    t->slots = slots;
    t->slot_count = slot_count;
    for (size_t i = 0; i < t->count; i++) {
        size_t slot = first_slot(t, records[i].id);
        while (slots[slot])
            slot = (slot + 1) & (slot_count - 1);
        slots[slot] = (uint32_t)i + 1;
    }
    return 0;
no_memory:
    PyErr_NoMemory();
    return -1;
}

static const uint8_t *as_id(PyObject *object)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, &bytes, &size))
        return NULL;
    if (size != ID_SIZE) {
        PyErr_SetString(PyExc_ValueError, "a blob ID has 32 bytes");
        return NULL;
    }
    return (const uint8_t *)bytes;
}

static PyObject *add(PyObject *self, PyObject *args)
{
    Table *t = (Table *)self;
    PyObject *object;
    Record new;
    if (!PyArg_ParseTuple(args, "OIIII", &object, &new.pack, &new.offset, &new.length,
                          &new.uncompressed_length))
        return NULL;
    const uint8_t *id = as_id(object);
    if (id == NULL || (t->count == t->slot_count / 4 * 3 && grow(t)))
        return NULL;
    memcpy(new.id, id, ID_SIZE);

    size_t slot = first_slot(t, id), copies = 0;
    for (const Record *old; (old = next_copy(t, id, &slot));)
        if (memcmp(old, &new, sizeof new) == 0 || ++copies == MAX_COPIES)
            Py_RETURN_FALSE;
    t->records[t->count++] = new;
    t->slots[slot] = (uint32_t)t->count;
    Py_RETURN_TRUE;
}

static PyObject *find(PyObject *self, PyObject *object)
{
    Table *t = (Table *)self;
    const uint8_t *id = as_id(object);
    if (id == NULL)
        return NULL;
    /* Allocating can run the garbage collector, and so other threads: copy out first. */
    Record copies[MAX_COPIES];
    int count = 0;
    size_t slot = first_slot(t, id);
    for (const Record *record; count < MAX_COPIES && (record = next_copy(t, id, &slot));)
        copies[count++] = *record;

    PyObject *places = PyList_New(count);
    for (int i = 0; places != NULL && i < count; i++) {
        const Record *c = &copies[i];
        PyObject *place = Py_BuildValue("IIII", c->pack, c->offset, c->length, c->uncompressed_length);
        if (place == NULL || PyList_SetItem(places, i, place))
            Py_CLEAR(places);
    }
    return places;
}

static PyObject *first(PyObject *self, PyObject *object)
{
    Table *t = (Table *)self;
    const uint8_t *id = as_id(object);
    if (id == NULL)
        return NULL;
    size_t slot = first_slot(t, id);
    const Record *record = next_copy(t, id, &slot);
    if (record == NULL)
        Py_RETURN_NONE;
    return PyLong_FromSsize_t(record - t->records);
}

static PyObject *table_item(PyObject *self, Py_ssize_t number)
{
    Table *t = (Table *)self;
    if (number < 0 || (size_t)number >= t->count) {
        PyErr_SetString(PyExc_IndexError, "there is no such record");
        return NULL;
    }
    Record r = t->records[number];
    return Py_BuildValue("y#IIII", r.id, (Py_ssize_t)ID_SIZE, r.pack, r.offset, r.length,
                         r.uncompressed_length);
}

static Py_ssize_t table_length(PyObject *self)
{
    return (Py_ssize_t)((Table *)self)->count;
}

static PyObject *table_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    unsigned long long salt;
    if (!PyArg_ParseTuple(args, "K", &salt))
        return NULL;
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self == NULL)
        return NULL;
    ((Table *)self)->salt = salt;
    if (grow((Table *)self))
        Py_CLEAR(self);
    return self;
}

static void table_dealloc(PyObject *self)
{
    free(((Table *)self)->records);
    free(((Table *)self)->slots);
    free_instance(self);
}

int add_blob_table(PyObject *module)
{
    static PyMethodDef methods[] = {
        {"add", add, METH_VARARGS, NULL}, {"find", find, METH_O, NULL},
        {"first", first, METH_O, NULL}, {0},
    };
    static PyType_Slot slots[] = {
        {Py_tp_new, table_new}, {Py_tp_dealloc, table_dealloc}, {Py_tp_methods, methods},
        {Py_sq_length, table_length}, {Py_sq_item, table_item}, {0},
    };
    static PyType_Spec spec = {"cloudrestic.native.BlobTable", sizeof(Table), 0, Py_TPFLAGS_DEFAULT, slots};
    return add_type(module, &spec);
}

/* Implements a hash table from blob IDs to locations in packs, with no Python object per blob.
 *
 * A record takes 44 bytes. Its pack is stored once for each run of adjacent records. Slots hold
 * record numbers and are between 3/4 and 7/8 full, which adds about 5 bytes. Records get their
 * slots only before the next look-up, so a whole index is hashed once, into a table of the right
 * size. No method releases the GIL, so each is atomic.
 */
#include "native.h"

/* Look-ups walk past all copies of a blob, so a hostile index must not add them without end. */
enum { MAX_COPIES = 64, MAX_RECORDS = 1 << 30, AHEAD = 16 };

typedef struct {
    uint32_t start, pack;
} Run;

typedef struct {
    PyObject_HEAD
    Record *records;
    Run *runs;
    /* A free slot is 0. Otherwise its low bits are 1 + the record's number, and the other bits come
     * from its hash. They rule out nearly every wrong record without reading it. */
    uint32_t *slots, number_mask;
    size_t count, room, hashed, run_count, run_room, slot_count;
    uint64_t salt; /* Keeps a hostile index from choosing IDs that collide. */
} Table;

typedef struct {
    size_t slot;
    uint32_t tag;
} Probe;

static Probe first_probe(const Table *t, const uint8_t *id)
{
    uint64_t hash = t->salt, word;
    for (int i = 0; i < ID_SIZE; i += 8) {
        memcpy(&word, id + i, 8);
        hash = (hash ^ word) * 0x9E3779B97F4A7C15u;
        hash = (hash ^ (hash >> 32)) * 0xD6E8FEB86659FD93u;
        hash ^= hash >> 29;
    }
    return (Probe){(hash >> 32) * t->slot_count >> 32, (uint32_t)hash & ~t->number_mask};
}

/* Returns the next record for `id`, or NULL with the probe left at a free slot. */
static const Record *next_copy(const Table *t, const uint8_t *id, Probe *probe)
{
    for (uint32_t entry; (entry = t->slots[probe->slot]);) {
        probe->slot = probe->slot + 1 < t->slot_count ? probe->slot + 1 : 0;
        const Record *record = &t->records[(entry & t->number_mask) - 1];
        if ((entry & ~t->number_mask) == probe->tag && memcmp(record->id, id, ID_SIZE) == 0)
            return record;
    }
    return NULL;
}

/* Returns the last of the first `count` runs that starts at or before this record. */
static size_t run_of(const Table *t, size_t count, const Record *record)
{
    size_t low = 0;
    while (count - low > 1) {
        size_t middle = (low + count) / 2;
        if (t->runs[middle].start <= (size_t)(record - t->records))
            low = middle;
        else
            count = middle;
    }
    return low;
}

static uint32_t pack_of(const Table *t, size_t runs, const Record *record)
{
    return t->runs[run_of(t, runs, record)].pack;
}

/* Gives the record a slot and moves it directly behind the hashed records. A duplicate, or a copy
 * beyond MAX_COPIES, is dropped. */
static void hash_record(Table *t, const Record *new, size_t run, Probe probe)
{
    int copies = 0;
    for (const Record *old; (old = next_copy(t, new->id, &probe));)
        if (++copies == MAX_COPIES
            || (memcmp(old, new, sizeof *new) == 0 && pack_of(t, run + 1, old) == t->runs[run].pack))
            return;
    if (new != &t->records[t->hashed])
        t->records[t->hashed] = *new;
    t->slots[probe.slot] = probe.tag | (uint32_t)++t->hashed;
}

static int renew_slots(Table *t)
{
    size_t slot_count = t->count / 3 * 4 + 64;
    uint32_t *slots = calloc(slot_count, sizeof *slots); /* Untouched until the old are freed. */
    if (slots == NULL) {
        PyErr_NoMemory();
        return -1;
    }
    free(t->slots);
    ask_for_huge_pages(slots, slot_count * sizeof *slots);
    t->slots = slots;
    t->slot_count = slot_count;
    t->number_mask = UINT32_MAX >> __builtin_clz((uint32_t)slot_count);
    t->hashed = 0;
    return 0;
}

/* Hashes the records that were added since the last look-up, and must run before each one. Slots
 * are prefetched AHEAD records before they are needed. */
static int hash_pending(Table *t)
{
    if (t->count >= t->slot_count / 8 * 7 && renew_slots(t))
        return -1;
    if (t->hashed == t->count)
        return 0;
    size_t start = t->hashed, run = run_of(t, t->run_count, &t->records[start]);
    Probe probes[AHEAD];
    for (size_t i = start; i < t->count + AHEAD; i++) {
        if (i >= start + AHEAD) {
            /* Repeated records are dropped, so later ones move up, and their runs with them. */
            while (run + 1 < t->run_count && t->runs[run + 1].start <= i - AHEAD)
                t->runs[++run].start = (uint32_t)t->hashed;
            hash_record(t, &t->records[i - AHEAD], run, probes[i % AHEAD]);
        }
        if (i < t->count) {
            probes[i % AHEAD] = first_probe(t, t->records[i].id);
            __builtin_prefetch(&t->slots[probes[i % AHEAD].slot]);
        }
    }
    t->count = t->hashed;
    return 0;
}

/* Returns the array with room for `needed` items, or NULL. Untouched room costs no memory. */
static void *with_room(void *array, size_t *room, size_t needed, size_t item_size)
{
    size_t wanted = *room ? *room : 16;
    while (wanted < needed && wanted < MAX_RECORDS)
        wanted *= 2;
    if (wanted == *room && needed <= wanted)
        return array;
    if (needed > wanted || wanted > SIZE_MAX / item_size || !(array = realloc(array, wanted * item_size)))
        return PyErr_NoMemory();
    ask_for_huge_pages(array, (*room = wanted) * item_size);
    return array;
}

static int append(Table *t, uint32_t pack, const void *new, size_t count)
{
    if (count == 0)
        return 0;
    Record *records = with_room(t->records, &t->room, t->count + count, sizeof *records);
    if (records == NULL)
        return -1;
    t->records = records;
    if (t->run_count == 0 || t->runs[t->run_count - 1].pack != pack) {
        Run *runs = with_room(t->runs, &t->run_room, t->run_count + 1, sizeof *runs);
        if (runs == NULL)
            return -1;
        t->runs = runs;
        runs[t->run_count++] = (Run){(uint32_t)t->count, pack};
    }
    memcpy(records + t->count, new, count * sizeof *records);
    t->count += count;
    return 0;
}

/* Returns the bytes of a blob ID, and makes the table ready to be searched. */
static const uint8_t *as_key(Table *t, PyObject *object)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, &bytes, &size) || hash_pending(t))
        return NULL;
    if (size != ID_SIZE) {
        PyErr_SetString(PyExc_ValueError, "a blob ID has 32 bytes");
        return NULL;
    }
    return (const uint8_t *)bytes;
}

static PyObject *extend(PyObject *self, PyObject *args)
{
    unsigned int pack;
    Py_buffer records;
    if (!PyArg_ParseTuple(args, "Iy*", &pack, &records))
        return NULL;
    if ((size_t)records.len % sizeof(Record))
        PyErr_SetString(PyExc_ValueError, "a record has 44 bytes");
    else
        append((Table *)self, pack, records.buf, (size_t)records.len / sizeof(Record));
    PyBuffer_Release(&records);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Returns 1 if the ID is new, 0 if it was there already, and -1 for an exception. */
static int add_id(Table *t, const uint8_t *id)
{
    if (hash_pending(t))
        return -1;
    Probe probe = first_probe(t, id);
    if (next_copy(t, id, &probe))
        return 0;
    Record new = {0};
    memcpy(new.id, id, ID_SIZE);
    return append(t, 0, &new, 1) ? -1 : 1;
}

static PyObject *add(PyObject *self, PyObject *object)
{
    const uint8_t *id = as_key((Table *)self, object);
    int status = id ? add_id((Table *)self, id) : -1;
    return status < 0 ? NULL : PyBool_FromLong(status);
}

static PyObject *add_new(PyObject *self, PyObject *args)
{
    Table *t = (Table *)self;
    const char *records;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &records, &size))
        return NULL;
    char *new = malloc((size_t)size + 1), *end = new;
    for (; new != NULL && size >= (Py_ssize_t)sizeof(Record); records += sizeof(Record), size -= sizeof(Record)) {
        int status = add_id(t, (const uint8_t *)records);
        if (status < 0)
            break;
        if (status)
            end = (char *)memcpy(end, records, sizeof(Record)) + sizeof(Record);
    }
    PyObject *result = !new ? PyErr_NoMemory() : PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize(new, end - new);
    free(new);
    return result;
}

static PyObject *locate(PyObject *self, PyObject *args)
{
    Table *t = (Table *)self;
    const uint8_t *items;
    Py_ssize_t size, step;
    if (!PyArg_ParseTuple(args, "y#n", &items, &size, &step))
        return NULL;
    if (step < ID_SIZE)
        return PyErr_Format(PyExc_ValueError, "a blob ID has 32 bytes");
    enum { ANSWER_SIZE = 5 * sizeof(uint32_t) };
    PyObject *answers = PyBytes_FromStringAndSize(NULL, size / step * ANSWER_SIZE);
    if (answers != NULL && hash_pending(t))
        Py_CLEAR(answers);
    for (Py_ssize_t i = 0; answers != NULL && i < size / step; i++) {
        uint32_t answer[5] = {0};
        Probe probe = first_probe(t, items + i * step);
        for (const Record *r; (r = next_copy(t, items + i * step, &probe));)
            if (answer[0]++ == 0) {
                answer[1] = pack_of(t, t->run_count, r);
                answer[2] = r->offset;
                answer[3] = r->length;
                answer[4] = r->uncompressed_length;
            }
        memcpy(PyBytes_AsString(answers) + i * ANSWER_SIZE, answer, ANSWER_SIZE);
    }
    return answers;
}

static PyObject *find(PyObject *self, PyObject *object)
{
    Table *t = (Table *)self;
    const uint8_t *id = as_key(t, object);
    if (id == NULL)
        return NULL;
    /* Allocating can run the garbage collector, and so other threads: copy out first. */
    Record copies[MAX_COPIES];
    uint32_t packs[MAX_COPIES];
    int count = 0;
    Probe probe = first_probe(t, id);
    for (const Record *record; count < MAX_COPIES && (record = next_copy(t, id, &probe));) {
        copies[count] = *record;
        packs[count++] = pack_of(t, t->run_count, record);
    }

    PyObject *places = PyList_New(count);
    for (int i = 0; places != NULL && i < count; i++) {
        const Record *c = &copies[i];
        PyObject *place = Py_BuildValue("IIII", packs[i], c->offset, c->length, c->uncompressed_length);
        if (place == NULL || PyList_SetItem(places, i, place))
            Py_CLEAR(places);
    }
    return places;
}

static PyObject *first(PyObject *self, PyObject *object)
{
    Table *t = (Table *)self;
    const uint8_t *id = as_key(t, object);
    if (id == NULL)
        return NULL;
    Probe probe = first_probe(t, id);
    const Record *record = next_copy(t, id, &probe);
    return record ? PyLong_FromSsize_t(record - t->records) : Py_NewRef(Py_None);
}

static PyObject *table_item(PyObject *self, Py_ssize_t number)
{
    Table *t = (Table *)self;
    if (hash_pending(t))
        return NULL;
    if (number < 0 || (size_t)number >= t->count) {
        PyErr_SetString(PyExc_IndexError, "there is no such record");
        return NULL;
    }
    Record r = t->records[number];
    return Py_BuildValue("y#IIII", r.id, (Py_ssize_t)ID_SIZE, pack_of(t, t->run_count, &t->records[number]),
                         r.offset, r.length, r.uncompressed_length);
}

static Py_ssize_t table_length(PyObject *self)
{
    return hash_pending((Table *)self) ? -1 : (Py_ssize_t)((Table *)self)->count;
}

static PyObject *table_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    unsigned long long salt;
    if (!PyArg_ParseTuple(args, "K", &salt))
        return NULL;
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self != NULL)
        ((Table *)self)->salt = salt;
    return self;
}

static void table_dealloc(PyObject *self)
{
    free(((Table *)self)->records);
    free(((Table *)self)->runs);
    free(((Table *)self)->slots);
    free_instance(self);
}

int add_blob_table(PyObject *module)
{
    static PyMethodDef methods[] = {
        {"extend", extend, METH_VARARGS, NULL}, {"add", add, METH_O, NULL},
        {"add_new", add_new, METH_VARARGS, NULL}, {"locate", locate, METH_VARARGS, NULL},
        {"find", find, METH_O, NULL}, {"first", first, METH_O, NULL}, {0},
    };
    static PyType_Slot slots[] = {
        {Py_tp_new, table_new}, {Py_tp_dealloc, table_dealloc}, {Py_tp_methods, methods},
        {Py_sq_length, table_length}, {Py_sq_item, table_item}, {0},
    };
    static PyType_Spec spec = {"cloudrestic.native.BlobTable", sizeof(Table), 0, Py_TPFLAGS_DEFAULT, slots};
    return add_type(module, &spec) ? 0 : -1;
}

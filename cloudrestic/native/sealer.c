/* Hashes, compresses, seals and verifies a batch of blobs in one call without the GIL, and opens it.
 *
 * Every primitive comes from libcrypto or libzstd. A blob that fails is only reported, and Python
 * finds out why. format/python_sealer.py is the reference for each method.
 */
#include "native.h"

#include "libraries.h"

enum { KEY_SIZE = 64, LARGEST_BLOB = 64 << 20 };

/* The contexts of one key. Only one thread may use them at a time. */
typedef struct {
    PyObject_HEAD
    void *stream, *block, *mac, *digest, *compressor, *decompressor;
    uint8_t r[16], *scratch;
    size_t scratch_size;
    int is_busy;
} Sealer;

/* Blobs in one buffer. The offsets in their records count from `base` bytes before its start. */
typedef struct {
    Py_buffer data;
    Py_ssize_t base;
    Record *records;
    size_t count;
} Batch;

static PyTypeObject *sealer_type;

/* ---- One blob. These return 1 for success. ---- */

static int hash(Sealer *s, const uint8_t *bytes, size_t size, uint8_t *id)
{
    return lib.EVP_DigestInit_ex2(s->digest, lib.sha256, NULL) && lib.EVP_DigestUpdate(s->digest, bytes, size)
           && lib.EVP_DigestFinal_ex(s->digest, id, NULL);
}

static int apply_stream(Sealer *s, const uint8_t *iv, const uint8_t *in, size_t size, uint8_t *out)
{
    int written;
    return lib.EVP_EncryptInit_ex2(s->stream, NULL, NULL, iv, NULL)
           && lib.EVP_EncryptUpdate(s->stream, out, &written, in, (int)size) && (size_t)written == size;
}

/* Computes the Poly1305-AES tag of the `size` bytes that follow the IV. */
static int make_tag(Sealer *s, const uint8_t *sealed, size_t size, uint8_t *tag)
{
    uint8_t key[64]; /* The cipher may ask for a spare block. */
    int written;
    size_t tag_size;
    memcpy(key, s->r, 16);
    return lib.EVP_EncryptUpdate(s->block, key + 16, &written, sealed, IV_SIZE) && written == IV_SIZE
           && lib.EVP_MAC_init(s->mac, key, 32, NULL) && lib.EVP_MAC_update(s->mac, sealed + IV_SIZE, size)
           && lib.EVP_MAC_final(s->mac, tag, &tag_size, MAC_SIZE);
}

/* Writes `size + OVERHEAD` bytes. The content may already be in its place, behind the IV. */
static int encrypt_blob(Sealer *s, const uint8_t *iv, const uint8_t *content, size_t size, uint8_t *sealed)
{
    memcpy(sealed, iv, IV_SIZE);
    return apply_stream(s, iv, content, size, sealed + IV_SIZE) && make_tag(s, sealed, size, sealed + IV_SIZE + size);
}

/* Authenticates a blob, and only then writes its `size` bytes of content. */
static int decrypt_blob(Sealer *s, const uint8_t *sealed, size_t size, uint8_t *content)
{
    static const uint8_t zeros[IV_SIZE];
    uint8_t tag[MAC_SIZE];
    return memcmp(sealed, zeros, IV_SIZE) != 0 && make_tag(s, sealed, size, tag)
           && lib.CRYPTO_memcmp(tag, sealed + IV_SIZE + size, MAC_SIZE) == 0
           && apply_stream(s, sealed, sealed + IV_SIZE, size, content);
}

static size_t plain_size(const Record *r)
{
    return r->uncompressed_length ? r->uncompressed_length : r->length - OVERHEAD;
}

static uint8_t *scratch_of(Sealer *s, size_t size)
{
    if (s->scratch == NULL || s->scratch_size < size) {
        free(s->scratch);
        s->scratch = malloc((s->scratch_size = size) + 1);
    }
    return s->scratch;
}

/* Decrypts and decompresses a blob, and checks its ID. Without `plaintext`, that is all it does. */
static int open_blob(Sealer *s, const Record *r, const uint8_t *sealed, uint8_t *plaintext)
{
    size_t size = r->length - OVERHEAD, wanted = plain_size(r), frame_size = r->uncompressed_length ? size : 0;
    uint8_t id[ID_SIZE], *frame = scratch_of(s, frame_size + (plaintext ? 0 : wanted));
    if (frame == NULL)
        return 0;
    plaintext = plaintext ? plaintext : frame + frame_size;
    return decrypt_blob(s, sealed, size, r->uncompressed_length ? frame : plaintext)
           && (!r->uncompressed_length
               || lib.ZSTD_decompressDCtx(s->decompressor, plaintext, wanted, frame, size) == wanted)
           && hash(s, plaintext, wanted, id) && memcmp(id, r->id, ID_SIZE) == 0;
}

/* Seals a plaintext and updates its record's lengths. An empty blob cannot be marked as compressed. */
static int seal_blob(Sealer *s, Record *r, const uint8_t *content, const uint8_t *iv, int level, uint8_t *sealed)
{
    size_t size = r->length;
    if ((r->uncompressed_length = level ? r->length : 0)) {
        size_t room = lib.ZSTD_compressBound(size);
        size = lib.ZSTD_compressCCtx(s->compressor, sealed + IV_SIZE, room, content, size, level);
        content = sealed + IV_SIZE;
        if (lib.ZSTD_isError(size))
            return 0;
    }
    r->length = (uint32_t)(size + OVERHEAD);
    return encrypt_blob(s, iv, content, size, sealed);
}

/* ---- Batches ---- */

/* A converter for "O&". It copies the records, so they cannot change after they were checked. */
static int as_batch(PyObject *object, Batch *b)
{
    if (object == NULL) {
        PyBuffer_Release(&b->data);
        free(b->records);
        return 1;
    }
    Py_buffer records;
    if (!PyArg_ParseTuple(object, "y*y*n", &b->data, &records, &b->base))
        return 0;
    b->count = (size_t)records.len / sizeof(Record);
    if ((b->records = malloc(b->count * sizeof(Record) + 1)))
        memcpy(b->records, records.buf, b->count * sizeof(Record));
    PyBuffer_Release(&records);
    if (b->records)
        return Py_CLEANUP_SUPPORTED;
    PyBuffer_Release(&b->data);
    PyErr_NoMemory();
    return 0;
}

/* Returns a blob's bytes, or NULL if they are not in the buffer or a length is out of range. */
static const uint8_t *bytes_of(const Batch *b, size_t number, size_t shortest)
{
    const Record *r = &b->records[number];
    int fits = b->base >= 0 && r->offset >= b->base && (int64_t)r->offset - b->base + r->length <= b->data.len
               && r->length >= shortest && r->length <= LARGEST_BLOB && r->uncompressed_length <= LARGEST_BLOB;
    return fits ? (const uint8_t *)b->data.buf + (r->offset - b->base) : NULL;
}

static PyObject *records_of(const Batch *b)
{
    return PyBytes_FromStringAndSize((const char *)b->records, (Py_ssize_t)(b->count * sizeof(Record)));
}

/* Ends a method: releases what `as_batch` and `enter` took, and the scratch buffer. */
static PyObject *leave(Sealer *s, Batch *b, PyObject *result)
{
    if (--s->is_busy == 0) {
        free(s->scratch);
        s->scratch = NULL;
    }
    as_batch(NULL, b);
    return result;
}

static PyObject *identify(PyObject *self, PyObject *args)
{
    Sealer *s = (Sealer *)self;
    Batch b;
    if (!PyArg_ParseTuple(args, "O&", as_batch, &b))
        return NULL;
    if (!enter(&s->is_busy))
        return leave(s, &b, NULL);
    size_t done = 0;
    PyThreadState *thread = release_gil_for(b.data.len);
    for (const uint8_t *bytes; done < b.count && (bytes = bytes_of(&b, done, 0)); done++)
        if (!hash(s, bytes, b.records[done].length, b.records[done].id))
            break;
    retake_gil(thread);
    return leave(s, &b, done == b.count ? records_of(&b) : Py_NewRef(Py_None));
}

/* Returns (sealed, records), or None. With `from`, the batch is not plaintext but sealed by that key. */
static PyObject *seal_batch(Sealer *s, Batch *b, Py_ssize_t iv_bytes, const uint8_t *ivs, int level, int verifies,
                            Sealer *from)
{
    size_t room = 0, used = 0, done = 0;
    for (size_t i = 0; i < b->count; i++) {
        if (!bytes_of(b, i, from ? OVERHEAD : 0))
            Py_RETURN_NONE;
        room += OVERHEAD + (level ? lib.ZSTD_compressBound(b->records[i].length) : b->records[i].length);
    }
    if ((size_t)iv_bytes != b->count * IV_SIZE || room > UINT32_MAX)
        return PyErr_Format(PyExc_ValueError, "the batch is too large, or lacks an IV for each blob");
    PyObject *sealed = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)room);
    if (sealed == NULL)
        return NULL;
    uint8_t *start = (uint8_t *)PyBytes_AsString(sealed);

    Py_BEGIN_ALLOW_THREADS
    for (; done < b->count; used += b->records[done++].length) {
        Record *r = &b->records[done];
        const uint8_t *in = bytes_of(b, done, 0), *iv = ivs + done * IV_SIZE;
        uint8_t *out = start + used;
        r->offset = (uint32_t)used;
        if (!(from ? decrypt_blob(from, in, r->length - OVERHEAD, out + IV_SIZE)
                         && encrypt_blob(s, iv, out + IV_SIZE, r->length - OVERHEAD, out)
                   : seal_blob(s, r, in, iv, level, out))
            || (verifies && !open_blob(s, r, out, NULL)))
            break;
    }
    Py_END_ALLOW_THREADS

    /* The spare room stays with the result only if it is small. No record refers to it. */
    PyObject *result = done < b->count       ? Py_NewRef(Py_None)
                       : used > room / 8 * 7 ? Py_BuildValue("ON", sealed, records_of(b))
                                             : Py_BuildValue("y#N", start, (Py_ssize_t)used, records_of(b));
    Py_DECREF(sealed);
    return result;
}

static PyObject *seal(PyObject *self, PyObject *args)
{
    Sealer *s = (Sealer *)self;
    Batch b;
    const uint8_t *ivs;
    Py_ssize_t iv_bytes;
    int level, verifies;
    if (!PyArg_ParseTuple(args, "O&y#ip", as_batch, &b, &ivs, &iv_bytes, &level, &verifies))
        return NULL;
    return leave(s, &b, enter(&s->is_busy) ? seal_batch(s, &b, iv_bytes, ivs, level, verifies, NULL) : NULL);
}

static PyObject *reseal(PyObject *self, PyObject *args)
{
    Sealer *s = (Sealer *)self, *from;
    Batch b;
    const uint8_t *ivs;
    Py_ssize_t iv_bytes;
    if (!PyArg_ParseTuple(args, "O&y#O!", as_batch, &b, &ivs, &iv_bytes, sealer_type, &from))
        return NULL;
    if (!enter(&s->is_busy))
        return leave(s, &b, NULL);
    PyObject *result = from == s || enter(&from->is_busy) ? seal_batch(s, &b, iv_bytes, ivs, 0, 1, from) : NULL;
    from->is_busy -= from != s;
    return leave(s, &b, result);
}

static PyObject *open_batch(PyObject *self, PyObject *args)
{
    Sealer *s = (Sealer *)self;
    Batch b;
    int keeps;
    if (!PyArg_ParseTuple(args, "O&p", as_batch, &b, &keeps))
        return NULL;
    struct Job { uint8_t *plaintext; int is_intact; } *jobs = calloc(b.count + 1, sizeof *jobs);
    PyObject *results = !enter(&s->is_busy) ? NULL : jobs ? PyList_New((Py_ssize_t)b.count) : PyErr_NoMemory();
    Py_ssize_t work = 0;
    for (size_t i = 0; results != NULL && i < b.count; i++) {
        Py_ssize_t size = bytes_of(&b, i, OVERHEAD) ? (Py_ssize_t)plain_size(&b.records[i]) : 0;
        PyObject *plaintext = PyBytes_FromStringAndSize(NULL, keeps ? size : 0);
        if (plaintext == NULL || PyList_SetItem(results, (Py_ssize_t)i, plaintext))
            Py_CLEAR(results);
        else if (keeps)
            jobs[i].plaintext = (uint8_t *)PyBytes_AsString(plaintext);
        work += size + b.records[i].length;
    }
    if (results != NULL) {
        PyThreadState *thread = release_gil_for(work);
        for (size_t i = 0; i < b.count; i++) {
            const uint8_t *sealed = bytes_of(&b, i, OVERHEAD);
            jobs[i].is_intact = sealed && open_blob(s, &b.records[i], sealed, jobs[i].plaintext);
        }
        retake_gil(thread);
        for (size_t i = 0; i < b.count; i++)
            if (!jobs[i].is_intact)
                PyList_SetItem(results, (Py_ssize_t)i, Py_NewRef(Py_None));
    }
    free(jobs);
    return leave(s, &b, results);
}

static PyObject *sealer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const uint8_t *key;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &key, &size))
        return NULL;
    if (size != KEY_SIZE || !lib.has_crypto || !lib.has_zstd)
        return PyErr_Format(PyExc_ValueError, "a sealer needs a key of 64 bytes, and both libraries");
    Sealer *s = (Sealer *)PyType_GenericAlloc(type, 0);
    if (s == NULL)
        return NULL;
    memcpy(s->r, key + 48, sizeof s->r);
    if ((s->stream = lib.EVP_CIPHER_CTX_new()) && lib.EVP_EncryptInit_ex2(s->stream, lib.aes_256_ctr, key, NULL, NULL)
        && (s->block = lib.EVP_CIPHER_CTX_new())
        && lib.EVP_EncryptInit_ex2(s->block, lib.aes_128_ecb, key + 32, NULL, NULL)
        && (s->mac = lib.EVP_MAC_CTX_new(lib.poly1305)) && (s->digest = lib.EVP_MD_CTX_new())
        && (s->compressor = lib.ZSTD_createCCtx()) && (s->decompressor = lib.ZSTD_createDCtx()))
        return (PyObject *)s;
    Py_DECREF(s);
    return PyErr_NoMemory();
}

static void sealer_dealloc(PyObject *self)
{
    Sealer *s = (Sealer *)self;
    lib.EVP_CIPHER_CTX_free(s->stream);
    lib.EVP_CIPHER_CTX_free(s->block);
    lib.EVP_MAC_CTX_free(s->mac);
    lib.EVP_MD_CTX_free(s->digest);
    lib.ZSTD_freeCCtx(s->compressor);
    lib.ZSTD_freeDCtx(s->decompressor);
    free_instance(self);
}

int add_sealer(PyObject *module)
{
    static PyMethodDef methods[] = {
        {"identify", identify, METH_VARARGS, NULL}, {"seal", seal, METH_VARARGS, NULL},
        {"reseal", reseal, METH_VARARGS, NULL}, {"open", open_batch, METH_VARARGS, NULL}, {0},
    };
    static PyType_Slot slots[] = {
        {Py_tp_new, sealer_new}, {Py_tp_dealloc, sealer_dealloc}, {Py_tp_methods, methods}, {0},
    };
    static PyType_Spec spec = {"cloudrestic.native.Sealer", sizeof(Sealer), 0, Py_TPFLAGS_DEFAULT, slots};
    return (sealer_type = add_type(module, &spec)) ? 0 : -1;
}

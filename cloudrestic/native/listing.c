/* Lists directories and gets the status of their entries, with one release of the GIL per batch.
 *
 * With several busy threads, handing the GIL over at every call costs more than the call.
 */
#include "platform.h"

#include <dirent.h>

enum { RUN_BYTES = 2 << 20 }; /* A run is read into memory as a whole. */

static PyTypeObject *stat_type;

/* ---- read_directories ---- */

typedef struct {
    char *path, *names;
    size_t size;
    int error;
} ListJob;

/* Collects each name and a NUL. A directory with more than `most` entries fails with E2BIG. */
static void list(ListJob *job, Py_ssize_t most)
{
    int fd = open_quietly(AT_FDCWD, job->path, O_DIRECTORY), error = 0;
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    FILE *names = directory ? open_memstream(&job->names, &job->size) : NULL;
    for (struct dirent *entry; names && !error && (errno = 0, entry = readdir(directory));) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") && strcmp(name, ".."))
            error = most-- == 0 ? E2BIG : fwrite(name, strlen(name) + 1, 1, names) != 1 ? ENOMEM : 0;
    }
    job->error = error ? error : errno;
    if (names && fclose(names) && !job->error)
        job->error = ENOMEM;
    if (directory)
        closedir(directory);
    else if (fd >= 0)
        close(fd);
}

static PyObject *read_directories(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *paths, *results = NULL;
    Py_ssize_t count, most;
    ListJob *jobs;
    if (!PyArg_ParseTuple(args, "On", &paths, &most) || !(jobs = new_jobs(paths, sizeof *jobs, &count)))
        return NULL;
    for (Py_ssize_t i = 0; i < count; i++)
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(paths, i), &jobs[i].path, NULL))
            goto done;

    Py_BEGIN_ALLOW_THREADS
    for (ListJob *job = jobs; job < jobs + count; job++)
        list(job, most);
    Py_END_ALLOW_THREADS

    results = PyList_New(count);
    for (ListJob *job = jobs; job < jobs + count; free(job++->names)) {
        PyObject *result = !results     ? NULL
                           : job->error ? PyLong_FromLong(job->error)
                                        : PyBytes_FromStringAndSize(job->names, (Py_ssize_t)job->size);
        if (result == NULL || PyList_SetItem(results, job - jobs, result))
            Py_CLEAR(results);
    }
done:
    free(jobs);
    return results;
}

/* ---- stat_files ---- */

typedef struct {
    char *path;
    struct stat stat;
    int error, has_xattrs;
} StatJob;

static PyObject *nanoseconds(struct timespec time)
{
    if (time.tv_sec > -9000000000LL && time.tv_sec < 9000000000LL)
        return PyLong_FromLongLong(time.tv_sec * 1000000000LL + time.tv_nsec);
    /* Past the year 2255 the sum needs more than 64 bits. */
    PyObject *seconds = PyLong_FromLongLong(time.tv_sec);
    PyObject *scaled = seconds ? PyObject_CallMethod(seconds, "__mul__", "l", 1000000000L) : NULL;
    PyObject *sum = scaled ? PyObject_CallMethod(scaled, "__add__", "l", (long)time.tv_nsec) : NULL;
    Py_XDECREF(seconds);
    Py_XDECREF(scaled);
    return sum;
}

static PyObject *stat_result(const StatJob *job)
{
    if (job->error)
        return PyLong_FromLong(job->error);
    const struct stat *s = &job->stat;
    unsigned long long numbers[] = {
        s->st_mode, s->st_ino, s->st_dev, s->st_nlink, s->st_uid, s->st_gid, s->st_size, s->st_rdev,
    };
    struct timespec times[] = {STAT_TIME(s, a), STAT_TIME(s, m), STAT_TIME(s, c)};
    PyObject *result = PyStructSequence_New(stat_type);
    for (int i = 0; result != NULL && i < 12; i++) {
        PyObject *field = i < 8    ? PyLong_FromUnsignedLongLong(numbers[i])
                          : i < 11 ? nanoseconds(times[i - 8])
                                   : PyBool_FromLong(job->has_xattrs);
        if (field == NULL)
            Py_CLEAR(result);
        else
            PyStructSequence_SetItem(result, i, field);
    }
    return result;
}

/* Says which files may become records, and how they are described. */
typedef struct {
    long long largest;
    unsigned long long device;
    int with_atime, with_device;
    Printable printable;
} Rules;

static int as_ns(struct timespec time, int64_t *ns)
{
    int fits = time.tv_sec > -9000000000LL && time.tv_sec < 9000000000LL;
    *ns = fits ? time.tv_sec * 1000000000LL + time.tv_nsec : 0;
    return fits;
}

/* Fills in a record, and returns whether the file is plain. */
static int describe(const StatJob *job, const Rules *rules, File *file)
{
    const struct stat *s = &job->stat;
    const char *slash = strrchr(job->path, '/'), *name = slash ? slash + 1 : job->path;
    size_t name_size = strlen(name);
    if (job->error || job->has_xattrs || (s->st_mode & ~0777) != S_IFREG || s->st_size < 0
        || s->st_size > rules->largest || (unsigned long long)s->st_dev != rules->device || name_size > UINT8_MAX
        || !needs_no_escape((Text){name, name + name_size}, rules->printable))
        return 0;
    *file = (File){
        .inode = s->st_ino, .device_id = rules->with_device || s->st_nlink != 1 ? rules->device : 0,
        .size = (uint64_t)s->st_size, .links = s->st_nlink, .mode = s->st_mode & 0777, .uid = s->st_uid,
        .gid = s->st_gid, .state = NEW, .name_size = (uint8_t)name_size,
    };
    memcpy(file->name, name, name_size);
    return as_ns(STAT_TIME(s, m), &file->mtime) && as_ns(STAT_TIME(s, c), &file->ctime)
           && as_ns(rules->with_atime ? STAT_TIME(s, a) : STAT_TIME(s, m), &file->atime);
}

/* Returns a list of the results. Adjacent plain files of one owner become one run of records. */
static PyObject *stat_results(const StatJob *jobs, const File *files, Py_ssize_t count)
{
    PyObject *results = PyList_New(0);
    for (Py_ssize_t start = 0, end; results != NULL && start < count; start = end) {
        const File *first = &files[start];
        uint64_t size = first->size;
        for (end = start + 1; end < count && first->state == NEW && files[end].state == NEW; end++)
            if (files[end].uid != first->uid || files[end].gid != first->gid || (size += files[end].size) > RUN_BYTES)
                break;
        Py_ssize_t bytes = (end - start) * (Py_ssize_t)sizeof *first;
        PyObject *result = first->state == NEW ? PyByteArray_FromStringAndSize((const char *)first, bytes)
                                               : stat_result(&jobs[start]);
        if (result == NULL || PyList_Append(results, result))
            Py_CLEAR(results);
        Py_XDECREF(result);
    }
    return results;
}

static PyObject *stat_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *paths, *results = NULL;
    int probe_xattrs;
    Rules rules = {.largest = -1};
    Py_ssize_t count, flip_bytes = 0;
    StatJob *jobs;
    if (!PyArg_ParseTuple(args, "Op|(LKppy#)", &paths, &probe_xattrs, &rules.largest, &rules.device, &rules.with_atime,
                          &rules.with_device, &rules.printable.flips, &flip_bytes)
        || !(jobs = new_jobs(paths, sizeof *jobs, &count)))
        return NULL;
    rules.printable.count = (size_t)flip_bytes / sizeof(uint32_t);
    File *files = new_jobs(paths, sizeof *files, &count);
    for (Py_ssize_t i = 0; files != NULL && i < count; i++)
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(paths, i), &jobs[i].path, NULL))
            goto done;
    if (files == NULL)
        goto done;

    Py_BEGIN_ALLOW_THREADS
    for (StatJob *job = jobs; job < jobs + count; job++) {
        while ((job->error = lstat(job->path, &job->stat) ? errno : 0) == EINTR) {}
        if (probe_xattrs && !job->error)
            job->has_xattrs = path_may_have_xattrs(job->path);
        if (!describe(job, &rules, &files[job - jobs]))
            files[job - jobs].state = ODD;
    }
    Py_END_ALLOW_THREADS

    results = stat_results(jobs, files, count);
done:
    free(files);
    free(jobs);
    return results;
}

int add_listing(PyObject *module)
{
    static PyStructSequence_Field fields[] = {
        {.name = "mode"},     {.name = "inode"},    {.name = "device_id"}, {.name = "links"},
        {.name = "uid"},      {.name = "gid"},      {.name = "size"},      {.name = "rdev"},
        {.name = "atime_ns"}, {.name = "mtime_ns"}, {.name = "ctime_ns"},  {.name = "has_xattrs"},
        {0},
    };
    static PyStructSequence_Desc description = {"cloudrestic.native.Stat", NULL, fields, 12};
    static PyMethodDef functions[] = {
        {"read_directories", read_directories, METH_VARARGS, NULL},
        {"stat_files", stat_files, METH_VARARGS, NULL},
        {0},
    };
    stat_type = PyStructSequence_NewType(&description);
    if (stat_type == NULL || PyModule_AddType(module, stat_type))
        return -1;
    return PyModule_AddFunctions(module, functions);
}

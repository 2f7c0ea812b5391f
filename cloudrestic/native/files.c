/* Lists, reads and creates many small files in batches, with one release of the GIL per batch.
 *
 * With several busy threads, handing the GIL over at every call costs more than the call.
 * A batch handles only the ordinary case, and reports which files it skipped. Python then takes
 * those one by one, and is the only place that explains errors.
 */
#include "platform.h"

#include <dirent.h>
#include <limits.h>

static PyTypeObject *stat_type;

/* Opens a file to read, without following a symlink, waiting for a FIFO or (where the system allows
 * that) changing its access time. */
static int open_quietly(const char *path, int flags)
{
    return open_without_atime(path, flags | O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
}

/* ---- read_directory ---- */

/* Writes each name and a NUL to `names`. Returns an errno, or 0. */
static int write_names(const char *path, FILE *names)
{
    int fd = open_quietly(path, O_DIRECTORY), error = 0;
    DIR *directory = fd < 0 ? NULL : fdopendir(fd);
    if (directory == NULL) {
        error = errno;
        if (fd >= 0)
            close(fd);
        return error;
    }
    for (struct dirent *entry; !error && (errno = 0, entry = readdir(directory));) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") && strcmp(name, "..") && fwrite(name, strlen(name) + 1, 1, names) != 1)
            error = ENOMEM;
    }
    error = error ? error : errno;
    closedir(directory);
    return error;
}

static PyObject *read_directory(PyObject *Py_UNUSED(module), PyObject *path)
{
    char *name, *buffer = NULL;
    size_t size = 0;
    int error;
    if (PyBytes_AsStringAndSize(path, &name, NULL))
        return NULL;
    FILE *names = open_memstream(&buffer, &size);
    if (names == NULL)
        return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    error = write_names(name, names);
    Py_END_ALLOW_THREADS
    if (fclose(names) && !error)
        error = ENOMEM;
    errno = error;
    PyObject *result = error ? PyErr_SetFromErrnoWithFilenameObject(PyExc_OSError, path)
                             : PyBytes_FromStringAndSize(buffer, (Py_ssize_t)size);
    free(buffer);
    return result;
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

static PyObject *stat_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *paths, *results = NULL;
    int probe_xattrs;
    Py_ssize_t count;
    StatJob *jobs;
    if (!PyArg_ParseTuple(args, "Op", &paths, &probe_xattrs) || !(jobs = new_jobs(paths, sizeof *jobs, &count)))
        return NULL;
    for (Py_ssize_t i = 0; i < count; i++)
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(paths, i), &jobs[i].path, NULL))
            goto done;

    Py_BEGIN_ALLOW_THREADS
    for (StatJob *job = jobs; job < jobs + count; job++) {
        while ((job->error = lstat(job->path, &job->stat) ? errno : 0) == EINTR) {}
        if (probe_xattrs && !job->error)
            job->has_xattrs = path_may_have_xattrs(job->path);
    }
    Py_END_ALLOW_THREADS

    results = PyList_New(count);
    for (Py_ssize_t i = 0; results != NULL && i < count; i++) {
        PyObject *result = stat_result(&jobs[i]);
        if (result == NULL || PyList_SetItem(results, i, result))
            Py_CLEAR(results);
    }
done:
    free(jobs);
    return results;
}

/* ---- read_files ---- */

typedef struct {
    const char *path;
    char *content;
    Py_ssize_t size;
    int done;
} ReadJob;

static int read_whole(const ReadJob *job)
{
    int fd = open_quietly(job->path, 0);
    if (fd < 0)
        return 0;
    struct stat now;
    char beyond;
    int whole = fstat(fd, &now) == 0 && S_ISREG(now.st_mode) && now.st_size == job->size
                && (job->size == 0 || read(fd, job->content, (size_t)job->size) == job->size)
                && read(fd, &beyond, 1) == 0;
    close(fd);
    return whole;
}

static PyObject *read_files(PyObject *Py_UNUSED(module), PyObject *files)
{
    Py_ssize_t count;
    ReadJob *jobs = new_jobs(files, sizeof *jobs, &count);
    if (jobs == NULL)
        return NULL;
    PyObject *results = PyList_New(count);
    for (Py_ssize_t i = 0; results != NULL && i < count; i++) {
        PyObject *content = NULL;
        if (PyArg_ParseTuple(PyTuple_GetItem(files, i), "yn", &jobs[i].path, &jobs[i].size))
            content = PyBytes_FromStringAndSize(NULL, jobs[i].size);
        if (content == NULL || PyList_SetItem(results, i, content))
            Py_CLEAR(results);
        else
            jobs[i].content = PyBytes_AsString(content);
    }
    if (results != NULL) {
        Py_BEGIN_ALLOW_THREADS
        for (ReadJob *job = jobs; job < jobs + count; job++)
            job->done = read_whole(job);
        Py_END_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++)
            if (!jobs[i].done)
                PyList_SetItem(results, i, Py_NewRef(Py_None));
    }
    free(jobs);
    return results;
}

/* ---- open_beneath ---- */

/* Descends one name at a time and follows no symlink, so the result lies inside `root`. */
static int descend(int root, const char *path)
{
    int fd = fcntl(root, F_DUPFD_CLOEXEC, 0);
    while (fd >= 0 && *(path += strspn(path, "/"))) {
        char name[NAME_MAX + 1];
        size_t length = strcspn(path, "/");
        int next = -1;
        if (length > NAME_MAX) {
            errno = ENAMETOOLONG;
        } else {
            memcpy(name, path, length);
            name[length] = '\0';
            if (strcmp(name, "..") == 0)
                errno = EXDEV;
            else
                next = open_for_search(fd, name);
        }
        int error = errno;
        close(fd);
        errno = error;
        fd = next;
        path += length;
    }
    return fd;
}

static PyObject *open_beneath(PyObject *Py_UNUSED(module), PyObject *args)
{
    int root, fd;
    const char *path;
    if (!PyArg_ParseTuple(args, "iy", &root, &path))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    fd = descend(root, path);
    Py_END_ALLOW_THREADS
    return fd < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(fd);
}

/* ---- create_files ---- */

typedef struct {
    const char *directory, *name, *content;
    Py_ssize_t size;
    unsigned int uid, gid, mode;
    long long atime, mtime;
    int done;
} CreateJob;

static struct timespec as_timespec(long long ns)
{
    long long fraction = ns % 1000000000;
    return (struct timespec){ns / 1000000000 - (fraction < 0), fraction + (fraction < 0 ? 1000000000 : 0)};
}

static int create_whole(int directory, const CreateJob *job, const char *suffix, int is_root)
{
    char partial[NAME_MAX + 1];
    if (strchr(job->name, '/') || strchr(suffix, '/')
        || (size_t)snprintf(partial, sizeof partial, "%s%s", job->name, suffix) >= sizeof partial)
        return 0;
    int fd = openat(directory, partial, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return 0;
    struct timespec times[] = {as_timespec(job->atime), as_timespec(job->mtime)};
    int may_stay_ours = !is_root && !(job->mode & (S_ISUID | S_ISGID));
    int whole = !fd_may_have_xattrs(fd)
                && (job->size == 0 || write(fd, job->content, (size_t)job->size) == job->size)
                && (fchown(fd, job->uid, job->gid) == 0 || (may_stay_ours && errno == EPERM))
                && futimens(fd, times) == 0
                && fchmod(fd, job->mode) == 0;
    if (close(fd) == 0 && whole && renameat(directory, partial, directory, job->name) == 0)
        return 1;
    unlinkat(directory, partial, 0);
    return 0;
}

static PyObject *create_files(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *files, *results = NULL;
    int root;
    const char *suffix;
    Py_ssize_t count;
    CreateJob *jobs;
    if (!PyArg_ParseTuple(args, "iyO", &root, &suffix, &files) || !(jobs = new_jobs(files, sizeof *jobs, &count)))
        return NULL;
    for (CreateJob *j = jobs; j < jobs + count; j++)
        if (!PyArg_ParseTuple(PyTuple_GetItem(files, j - jobs), "yyy#IIILL", &j->directory, &j->name,
                              &j->content, &j->size, &j->uid, &j->gid, &j->mode, &j->atime, &j->mtime))
            goto done;

    Py_BEGIN_ALLOW_THREADS
    int directory = -1, is_root = geteuid() == 0;
    for (CreateJob *job = jobs; CAN_PROBE_XATTRS && job < jobs + count; job++) {
        if (job == jobs || strcmp(job->directory, job[-1].directory) != 0) {
            if (directory >= 0)
                close(directory);
            directory = descend(root, job->directory);
        }
        job->done = directory >= 0 && create_whole(directory, job, suffix, is_root);
    }
    if (directory >= 0)
        close(directory);
    Py_END_ALLOW_THREADS

    results = PyList_New(count);
    for (Py_ssize_t i = 0; results != NULL && i < count; i++)
        PyList_SetItem(results, i, PyBool_FromLong(jobs[i].done));
done:
    free(jobs);
    return results;
}

/* ---- preallocate ---- */

static PyObject *preallocate(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd, is_reserved;
    long long size;
    if (!PyArg_ParseTuple(args, "iL", &fd, &size))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    is_reserved = reserve_space(fd, size);
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(is_reserved);
}

int add_files(PyObject *module)
{
    static PyStructSequence_Field fields[] = {
        {.name = "mode"},     {.name = "inode"},    {.name = "device_id"}, {.name = "links"},
        {.name = "uid"},      {.name = "gid"},      {.name = "size"},      {.name = "rdev"},
        {.name = "atime_ns"}, {.name = "mtime_ns"}, {.name = "ctime_ns"},  {.name = "has_xattrs"},
        {0},
    };
    static PyStructSequence_Desc description = {"cloudrestic.native.Stat", NULL, fields, 12};
    static PyMethodDef functions[] = {
        {"read_directory", read_directory, METH_O, NULL},
        {"stat_files", stat_files, METH_VARARGS, NULL},
        {"read_files", read_files, METH_O, NULL},
        {"preallocate", preallocate, METH_VARARGS, NULL},
        {"open_beneath", open_beneath, METH_VARARGS, NULL},
        {"create_files", create_files, METH_VARARGS, NULL},
        {0},
    };
    stat_type = PyStructSequence_NewType(&description);
    if (stat_type == NULL || PyModule_AddType(module, stat_type))
        return -1;
    return PyModule_AddFunctions(module, functions);
}

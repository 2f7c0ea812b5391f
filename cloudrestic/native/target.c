/* Creates the small files of a restore and finishes its directories, in batches without the GIL.
 *
 * A batch handles only the ordinary case, and reports what it skipped. Python then takes those one
 * by one, and is the only place that explains errors.
 */
#include "cursor.h"

#include <dirent.h>
#include <limits.h>

/* One thread's access to the target. */
typedef struct {
    PyObject_HEAD
    Cursor cursor;
    int is_busy, is_root, needs_drafts;
} Target;

/* A file to create in `directory`, or the directory itself with the number of names it must have. */
typedef struct {
    const char *directory, *content;
    Py_ssize_t size;
    File file;
    int done;
} Job;

static struct timespec as_timespec(int64_t ns)
{
    int64_t fraction = ns % 1000000000;
    return (struct timespec){ns / 1000000000 - (fraction < 0), fraction + (fraction < 0 ? 1000000000 : 0)};
}

/* Sets the owner, times and mode. This fails if the file has inherited extended attributes. */
static int set_metadata(const Target *t, int fd, const File *file)
{
    struct timespec times[] = {as_timespec(file->atime), as_timespec(file->mtime)};
    struct stat now;
    int may_stay_ours = !t->is_root && !(file->mode & (S_ISUID | S_ISGID));
    return !fd_may_have_xattrs(fd) && fstat(fd, &now) == 0
           && ((now.st_uid == file->uid && now.st_gid == file->gid) || fchown(fd, file->uid, file->gid) == 0
               || (may_stay_ours && errno == EPERM))
           && futimens(fd, times) == 0 && fchmod(fd, (mode_t)file->mode) == 0;
}

static int fill(const Target *t, int fd, const Job *job)
{
    return (job->size == 0 || write(fd, job->content, (size_t)job->size) == job->size)
           && set_metadata(t, fd, &job->file);
}

/* Writes a file that has no name until it is whole. After one failure, drafts are used instead. */
static int create_nameless(Target *t, int directory, const Job *job)
{
    int fd = t->needs_drafts ? -1 : open_nameless(directory);
    int is_named = fd >= 0 && fill(t, fd, job) && give_name(fd, directory, job->file.name);
    if (fd >= 0 && close(fd) == 0 && is_named)
        return 1;
    if (is_named)
        unlinkat(directory, job->file.name, 0);
    t->needs_drafts = 1;
    return 0;
}

static int create_by_draft(const Target *t, int directory, const Job *job, const char *suffix)
{
    char draft[NAME_MAX + 1];
    if (strchr(suffix, '/') || (size_t)snprintf(draft, sizeof draft, "%s%s", job->file.name, suffix) >= sizeof draft)
        return 0;
    int fd = openat(directory, draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return 0;
    int is_whole = fill(t, fd, job);
    if (close(fd) == 0 && is_whole && renameat(directory, draft, directory, job->file.name) == 0)
        return 1;
    unlinkat(directory, draft, 0);
    return 0;
}

static int finish_directory(const Target *t, int directory, const Job *job)
{
    int fd = openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    if (listing == NULL) {
        if (fd >= 0)
            close(fd);
        return 0;
    }
    Py_ssize_t names = 0;
    for (struct dirent *entry; names < job->size && (entry = readdir(listing));)
        names += strcmp(entry->d_name, ".") && strcmp(entry->d_name, "..");
    int is_done = names >= job->size && set_metadata(t, fd, &job->file);
    return closedir(listing) == 0 && is_done;
}

static int as_job(PyObject *item, Job *job, int is_file)
{
    Py_buffer run = {0};
    Py_ssize_t number = 0;
    if (!(is_file ? PyArg_ParseTuple(item, "yy#ny#", &job->directory, &run.buf, &run.len, &number, &job->content,
                                     &job->size)
                  : PyArg_ParseTuple(item, "yy#n", &job->directory, &run.buf, &run.len, &job->size)))
        return 0;
    if (number < 0 || number >= run.len / (Py_ssize_t)sizeof(File)) {
        PyErr_SetString(PyExc_IndexError, "there is no such record");
        return 0;
    }
    job->file = file_at(&run, (size_t)number);
    return 1;
}

static int create_file(Target *t, int directory, const Job *job, const char *suffix, int is_free)
{
    return !strchr(job->file.name, '/')
           && ((is_free && create_nameless(t, directory, job)) || create_by_draft(t, directory, job, suffix));
}

/* Does a batch of jobs: files if there is a `suffix`, and otherwise directories. */
static PyObject *run_jobs(Target *t, PyObject *items, const char *suffix, int is_free)
{
    Py_ssize_t count;
    Job *jobs = new_jobs(items, sizeof *jobs, &count);
    if (jobs == NULL)
        return NULL;
    PyObject *skipped = NULL;
    for (Py_ssize_t i = 0; i < count; i++)
        if (!as_job(PyTuple_GetItem(items, i), &jobs[i], suffix != NULL))
            goto done;
    if (enter(&t->is_busy)) {
        Py_BEGIN_ALLOW_THREADS
        int directory = -1;
        for (Job *job = jobs; CAN_PROBE_XATTRS && job < jobs + count; job++) {
            if (job == jobs || strcmp(job->directory, job[-1].directory) != 0)
                directory = move_cursor(&t->cursor, job->directory);
            if (directory >= 0)
                job->done = suffix ? create_file(t, directory, job, suffix, is_free)
                                   : finish_directory(t, directory, job);
        }
        Py_END_ALLOW_THREADS
        skipped = PyList_New(0);
    }
    t->is_busy--;
    for (Py_ssize_t i = 0; skipped != NULL && i < count; i++) {
        PyObject *number = jobs[i].done ? NULL : PyLong_FromSsize_t(i);
        if (!jobs[i].done && (number == NULL || PyList_Append(skipped, number)))
            Py_CLEAR(skipped);
        Py_XDECREF(number);
    }
done:
    free(jobs);
    return skipped;
}

static PyObject *create_files(PyObject *self, PyObject *args)
{
    PyObject *files;
    const char *suffix;
    int is_free;
    if (!PyArg_ParseTuple(args, "Oyp", &files, &suffix, &is_free))
        return NULL;
    return run_jobs((Target *)self, files, suffix, is_free);
}

static PyObject *finish_directories(PyObject *self, PyObject *directories)
{
    return run_jobs((Target *)self, directories, NULL, 0);
}

/* Opens a directory. With a name, it creates that directory in it instead. */
static PyObject *reach(Target *t, const char *path, const char *name)
{
    int result = -1, is_alone = enter(&t->is_busy);
    if (is_alone) {
        Py_BEGIN_ALLOW_THREADS
        if ((result = move_cursor(&t->cursor, path)) >= 0)
            result = name ? mkdirat(result, name, 0700) : fcntl(result, F_DUPFD_CLOEXEC, 0);
        Py_END_ALLOW_THREADS
    }
    t->is_busy--;
    return !is_alone ? NULL : result < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(result);
}

static PyObject *open_directory(PyObject *self, PyObject *args)
{
    const char *path;
    return PyArg_ParseTuple(args, "y", &path) ? reach((Target *)self, path, NULL) : NULL;
}

static PyObject *make_directory(PyObject *self, PyObject *args)
{
    const char *path, *name;
    if (!PyArg_ParseTuple(args, "yy", &path, &name))
        return NULL;
    if (strchr(name, '/'))
        return PyErr_Format(PyExc_ValueError, "a name has no slash");
    return reach((Target *)self, path, name);
}

static PyObject *target_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    int root;
    Target *t = PyArg_ParseTuple(args, "i", &root) ? (Target *)PyType_GenericAlloc(type, 0) : NULL;
    if (t != NULL) {
        t->cursor = (Cursor){.root = root, .fd = -1};
        t->is_root = geteuid() == 0;
    }
    return (PyObject *)t;
}

static void target_dealloc(PyObject *self)
{
    close_cursor(&((Target *)self)->cursor);
    free_instance(self);
}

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

int add_target(PyObject *module)
{
    static PyMethodDef methods[] = {
        {"open_directory", open_directory, METH_VARARGS, NULL},
        {"make_directory", make_directory, METH_VARARGS, NULL},
        {"create_files", create_files, METH_VARARGS, NULL},
        {"finish_directories", finish_directories, METH_O, NULL},
        {0},
    };
    static PyType_Slot slots[] = {
        {Py_tp_new, target_new}, {Py_tp_dealloc, target_dealloc}, {Py_tp_methods, methods}, {0},
    };
    static PyType_Spec spec = {"cloudrestic.native.Target", sizeof(Target), 0, Py_TPFLAGS_DEFAULT, slots};
    static PyMethodDef functions[] = {{"preallocate", preallocate, METH_VARARGS, NULL}, {0}};
    return add_type(module, &spec) ? PyModule_AddFunctions(module, functions) : -1;
}

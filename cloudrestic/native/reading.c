/* Reads many small files in a batch, with one release of the GIL.
 *
 * A file is read only if it is still the very file that was listed, and unchanged. Python takes
 * the others one by one, and is the only place that explains errors.
 */
#include "platform.h"

/* ---- read_files ---- */

/* What tells a file from another one that has taken its path. The times may have wrapped around. */
typedef struct {
    unsigned long long inode, mtime, ctime;
} Identity;

typedef struct {
    const char *path;
    char *content;
    Py_ssize_t size;
    Identity identity;
    int done;
} ReadJob;

static unsigned long long wrapped_ns(struct timespec time)
{
    return (unsigned long long)time.tv_sec * 1000000000 + (unsigned long long)time.tv_nsec;
}

static int read_whole(int directory, const ReadJob *job)
{
    int fd = open_quietly(directory, job->path, 0);
    if (fd < 0)
        return 0;
    struct stat now;
    char beyond;
    int whole = fstat(fd, &now) == 0 && S_ISREG(now.st_mode) && now.st_size == job->size
                && now.st_ino == job->identity.inode && wrapped_ns(STAT_TIME(&now, m)) == job->identity.mtime
                && wrapped_ns(STAT_TIME(&now, c)) == job->identity.ctime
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
        Identity *identity = &jobs[i].identity;
        if (PyArg_ParseTuple(PyTuple_GetItem(files, i), "yn(KKK)", &jobs[i].path, &jobs[i].size, &identity->inode,
                             &identity->mtime, &identity->ctime))
            content = PyBytes_FromStringAndSize(NULL, jobs[i].size);
        if (content == NULL || PyList_SetItem(results, i, content))
            Py_CLEAR(results);
        else
            jobs[i].content = PyBytes_AsString(content);
    }
    if (results != NULL) {
        Py_BEGIN_ALLOW_THREADS
        for (ReadJob *job = jobs; job < jobs + count; job++)
            job->done = read_whole(AT_FDCWD, job);
        Py_END_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++)
            if (!jobs[i].done)
                PyList_SetItem(results, i, Py_NewRef(Py_None));
    }
    free(jobs);
    return results;
}

/* ---- read_runs ---- */

typedef struct {
    const char *directory;
    Py_buffer files;
} RunJob;

static int is_wanted(const File *file)
{
    return file->state == NEW || file->state == MODIFIED;
}

/* Appends the wanted files of a run to `data`, which has `room` bytes, and a record for each that is
 * not empty. A file that cannot be read becomes ODD. */
static void read_run(const RunJob *run, char *data, size_t room, Record *records, size_t *count)
{
    size_t used = *count ? records[*count - 1].offset + records[*count - 1].length : 0;
    int directory = -1;
    for (size_t i = 0; i < (size_t)run->files.len / sizeof(File); i++) {
        File file = file_at(&run->files, i);
        if (!is_wanted(&file))
            continue;
        directory = directory < 0 ? open_for_search(AT_FDCWD, run->directory) : directory;
        Identity identity = {file.inode, (uint64_t)file.mtime, (uint64_t)file.ctime};
        ReadJob job = {file.name, data + used, (Py_ssize_t)file.size, identity, 0};
        if (directory < 0 || file.size > room - used || !read_whole(directory, &job)) {
            ((uint8_t *)run->files.buf)[i * sizeof file + offsetof(File, state)] = ODD;
        } else if (file.size) {
            records[(*count)++] = (Record){{0}, (uint32_t)used, (uint32_t)file.size, 0};
            used += file.size;
        }
    }
    if (directory >= 0)
        close(directory);
}

static PyObject *read_runs(PyObject *Py_UNUSED(module), PyObject *runs)
{
    Py_ssize_t count;
    RunJob *jobs = new_jobs(runs, sizeof *jobs, &count);
    if (jobs == NULL)
        return NULL;
    PyObject *data = NULL, *result = NULL;
    Record *records = NULL;
    size_t files = 0, room = 0, read = 0;
    for (RunJob *job = jobs; job < jobs + count; job++) {
        if (!PyArg_ParseTuple(PyTuple_GetItem(runs, job - jobs), "yw*", &job->directory, &job->files))
            goto done;
        for (size_t i = 0; i < (size_t)job->files.len / sizeof(File); i++, files++) {
            File file = file_at(&job->files, i);
            room += is_wanted(&file) && file.size <= UINT32_MAX - room ? file.size : 0;
        }
    }
    if (!(records = malloc(files * sizeof *records + 1))) {
        PyErr_NoMemory();
    } else if ((data = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)room))) {
        char *start = PyBytes_AsString(data);
        Py_BEGIN_ALLOW_THREADS
        for (RunJob *job = jobs; job < jobs + count; job++)
            read_run(job, start, room, records, &read);
        Py_END_ALLOW_THREADS
        result = Py_BuildValue("Ny#", data, records, (Py_ssize_t)(read * sizeof *records));
    }
done:
    for (RunJob *job = jobs; job < jobs + count; job++)
        PyBuffer_Release(&job->files);
    free(records);
    free(jobs);
    return result;
}

int add_reading(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"read_files", read_files, METH_O, NULL}, {"read_runs", read_runs, METH_O, NULL}, {0},
    };
    return PyModule_AddFunctions(module, functions);
}

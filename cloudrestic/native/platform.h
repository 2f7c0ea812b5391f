/* Holds every system call of the C code that is not plain POSIX: first for Linux, then for others.
 *
 * Define CLOUDRESTIC_PORTABLE to compile the second half on Linux too.
 */
#ifndef CLOUDRESTIC_PLATFORM_H
#define CLOUDRESTIC_PLATFORM_H

#include "native.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* The access, modification or change time of a `struct stat`, by the letter a, m or c. */
#ifdef __APPLE__
#define STAT_TIME(s, letter) ((s)->st_##letter##timespec)
#else
#define STAT_TIME(s, letter) ((s)->st_##letter##tim)
#endif

#if defined(__linux__) && !defined(CLOUDRESTIC_PORTABLE)

#include <sys/mman.h>
#include <sys/xattr.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

/* Whether the two functions on extended attributes below can ever return false. */
enum { CAN_PROBE_XATTRS = 1 };

/* Returns false only if the file, or the symlink itself, is known to have no extended attribute. */
static inline int path_may_have_xattrs(const char *path)
{
    ssize_t size = llistxattr(path, NULL, 0);
    return size > 0 || (size < 0 && errno != ENOTSUP);
}

static inline int fd_may_have_xattrs(int fd)
{
    ssize_t size = flistxattr(fd, NULL, 0);
    return size > 0 || (size < 0 && errno != ENOTSUP);
}

/* Only root and the file's owner may use O_NOATIME. */
static inline int open_without_atime(int directory, const char *path, int flags)
{
    int fd = openat(directory, path, flags | O_NOATIME);
    return fd < 0 && errno == EPERM ? openat(directory, path, flags) : fd;
}

/* Opens a directory only to reach its entries. A symlink fails with ENOTDIR. */
static inline int open_for_search(int parent, const char *name)
{
    return openat(parent, name, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
}

/* Creates a file that has no name yet, which is cheaper than a temporary name and a rename. */
static inline int open_nameless(int directory)
{
    return openat(directory, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600);
}

/* Gives such a file a name that is still free. Before Linux 6.10, only root can do without /proc. */
static inline int give_name(int fd, int directory, const char *name)
{
    char path[32];
    return linkat(fd, "", directory, name, AT_EMPTY_PATH) == 0
           || (errno == ENOENT && snprintf(path, sizeof path, "/proc/self/fd/%d", fd) > 0
               && linkat(AT_FDCWD, path, directory, name, AT_SYMLINK_FOLLOW) == 0);
}

/* Returns whether the space was reserved. */
static inline int reserve_space(int fd, long long size)
{
    return fallocate(fd, 0, 0, size) == 0;
}

/* `start` must be the start of a page. */
static inline void advise_huge_pages(void *start, size_t size)
{
    madvise(start, size, MADV_HUGEPAGE);
}

/* By default glibc returns each large buffer to the kernel, which must fault it in and zero it
 * again. It also keeps a separate heap per thread, so that their peaks add up. */
static inline void reuse_buffers(int largest)
{
#ifdef __GLIBC__
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, largest);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#else
    (void)largest;
#endif
}

static inline void return_free_pages(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

#else

/* POSIX has no extended attributes, so Python looks for them, one file at a time. */
enum { CAN_PROBE_XATTRS = 0 };

static inline int path_may_have_xattrs(const char *Py_UNUSED(path))
{
    return 1;
}

static inline int fd_may_have_xattrs(int Py_UNUSED(fd))
{
    return 1;
}

static inline int open_without_atime(int directory, const char *path, int flags)
{
    return openat(directory, path, flags);
}

static inline int open_for_search(int parent, const char *name)
{
#ifdef O_SEARCH
    int fd = openat(parent, name, O_SEARCH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
#else
    int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
#endif
    if (fd < 0 && (errno == ELOOP || errno == EMLINK)) /* Systems differ on a symlink's errno. */
        errno = ENOTDIR;
    return fd;
}

static inline int open_nameless(int Py_UNUSED(directory))
{
    return -1;
}

static inline int give_name(int Py_UNUSED(fd), int Py_UNUSED(directory), const char *Py_UNUSED(name))
{
    return 0;
}

static inline int reserve_space(int Py_UNUSED(fd), long long Py_UNUSED(size))
{
    return 0;
}

static inline void advise_huge_pages(void *Py_UNUSED(start), size_t Py_UNUSED(size)) {}

static inline void reuse_buffers(int Py_UNUSED(largest)) {}

static inline void return_free_pages(void) {}

#endif

/* Opens a file to read, without following a symlink, waiting for a FIFO or (where the system allows
 * that) changing its access time. */
static inline int open_quietly(int directory, const char *path, int flags)
{
    return open_without_atime(directory, path, flags | O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
}

#endif

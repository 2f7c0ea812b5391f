/* Opens directories below a root, one name at a time and without following a symlink or `..`.
 *
 * Each move starts from the last directory, so walking a tree takes time linear in its depth.
 */
#include "cursor.h"

#include <limits.h>

static int is_at(const Cursor *c, const Level *level)
{
    struct stat now;
    return fstat(c->fd, &now) == 0 && now.st_nlink > 0 && now.st_dev == level->device && now.st_ino == level->inode;
}

static int step_to(Cursor *c, int fd)
{
    int error = errno;
    if (c->fd >= 0)
        close(c->fd);
    errno = error;
    c->depth = fd < 0 ? 0 : c->depth;
    return (c->fd = fd) >= 0;
}

/* Goes up to the deepest directory that also leads to `path`, or else back to the root. The
 * directory that is reached must be the one that was there on the way down. */
static int go_up(Cursor *c, const char *path)
{
    size_t same = 0, shared = c->depth;
    while (c->depth && path[same] && path[same] == c->path[same])
        same++;
    for (size_t end; shared && ((end = c->levels[shared - 1].end) > same || (path[end] && path[end] != '/'));)
        shared--;
    if (shared > c->depth - shared) {
        while (c->depth > shared && step_to(c, open_for_search(c->fd, "..")))
            c->depth--;
        if (c->depth && is_at(c, &c->levels[c->depth - 1]))
            return 1;
    }
    c->depth = 0;
    return step_to(c, fcntl(c->root, F_DUPFD_CLOEXEC, 0));
}

static int remember(Cursor *c, const char *path)
{
    size_t size = strlen(path) + 1;
    if (size > c->room) {
        char *text = realloc(c->path, 2 * size);
        c->path = text ? text : c->path;
        Level *levels = realloc(c->levels, size * sizeof *levels); /* A level takes two bytes of a path. */
        c->levels = levels ? levels : c->levels;
        if (text == NULL || levels == NULL)
            return step_to(c, -1);
        c->room = 2 * size;
    }
    memcpy(c->path, path, size);
    return 1;
}

static int go_down(Cursor *c, const char *path)
{
    for (size_t at = c->depth ? c->levels[c->depth - 1].end : 0; path[at += strspn(path + at, "/")];) {
        char name[NAME_MAX + 1] = "";
        struct stat now;
        size_t length = strcspn(path + at, "/");
        if (length <= NAME_MAX)
            memcpy(name, path + at, length);
        if (length > NAME_MAX || strcmp(name, "..") == 0) {
            errno = length > NAME_MAX ? ENAMETOOLONG : EXDEV;
            return step_to(c, -1);
        }
        if (!step_to(c, open_for_search(c->fd, name)) || fstat(c->fd, &now))
            return step_to(c, -1);
        c->levels[c->depth++] = (Level){at += length, now.st_dev, now.st_ino};
    }
    return 1;
}

int move_cursor(Cursor *c, const char *path)
{
    return go_up(c, path) && remember(c, path) && go_down(c, path) ? c->fd : -1;
}

void close_cursor(Cursor *c)
{
    step_to(c, -1);
    free(c->path);
    free(c->levels);
}

/* Declares the cursor with which a restore reaches the directories of its target. */
#ifndef CLOUDRESTIC_CURSOR_H
#define CLOUDRESTIC_CURSOR_H

#include "platform.h"

typedef struct {
    size_t end; /* Where the directory's name ends in the cursor's path. */
    dev_t device;
    ino_t inode;
} Level;

/* An open directory below a root, and the way to it. It starts as {root, -1}. */
typedef struct {
    int root, fd;
    char *path;
    Level *levels;
    size_t depth, room;
} Cursor;

/* Returns a descriptor that is valid until the next move, or -1 with errno set. */
int move_cursor(Cursor *cursor, const char *path);
void close_cursor(Cursor *cursor);

#endif

/* Defines the flat records in which blobs and files cross between Python and C, and declares the
 * parsers and encoders that work on them. Those use no Python, so they can be fuzzed alone.
 *
 * format/batch.py and format/file_run.py describe the same layouts to Python.
 */
#ifndef CLOUDRESTIC_RECORDS_H
#define CLOUDRESTIC_RECORDS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { ID_SIZE = 32, IV_SIZE = 16, MAC_SIZE = 16, OVERHEAD = IV_SIZE + MAC_SIZE };

/* A blob, and where it lies in a pack or a buffer. */
typedef struct {
    uint8_t id[ID_SIZE];
    uint32_t offset, length, uncompressed_length;
} Record;

/* A plain file is a regular file of at most one blob, which has no attributes beyond these, no
 * setuid, setgid or sticky bit, and a name that needs no escape. */
typedef struct {
    uint8_t id[ID_SIZE]; /* Zeros if the file is empty, or has not been read yet. */
    int64_t mtime, atime, ctime;
    uint64_t inode, device_id, size, links;
    uint32_t mode, uid, gid;
    uint8_t state, unused[2], name_size;
    char name[256];
} File;

/* The states are letters, so that Python can search them as text. */
enum { NEW = 'n', MODIFIED = 'm', UNCHANGED = 'u', ODD = '?' };

_Static_assert(sizeof(Record) == 44 && sizeof(File) == 360, "Python relies on these sizes");

static inline int has_id(const File *file)
{
    static const uint8_t zeros[ID_SIZE];
    return memcmp(file->id, zeros, ID_SIZE) != 0;
}

/* The part of an input that has not been parsed yet. */
typedef struct {
    const char *at, *end;
} Text;

/* A sorted list of the code points at which printability flips, starting from "not printable". */
typedef struct {
    const uint32_t *flips;
    size_t count;
} Printable;

/* ---- text.c: each function consumes its piece and returns 1, or returns 0. ---- */

static inline int take(Text *text, const char *literal)
{
    size_t size = strlen(literal);
    if ((size_t)(text->end - text->at) < size || memcmp(text->at, literal, size) != 0)
        return 0;
    text->at += size;
    return 1;
}

int take_number(Text *text, uint64_t most, uint64_t *number);
int take_id(Text *text, uint8_t *id);
int take_string(Text *text, Text *content);
int take_time(Text *text, int64_t *ns);

int needs_no_escape(Text name, Printable printable);

/* Each of these returns the end of what it wrote: at most 20, 66 and 37 bytes. */
char *put_number(char *out, uint64_t number);
char *put_id(char *out, const uint8_t *id);
char *put_time(char *out, int64_t ns);

/* ---- entries.c ---- */

/* The longest text that `put_file` writes, not counting the owner. */
enum { LONGEST_FILE = 700 };

/* Parses a tree's entry, and returns whether it is a plain file in restic's own formatting. If not,
 * only the name is meaningful, and only as a hint. It may be empty. */
int parse_file(Text entry, File *file);
char *put_file(char *out, const File *file, Text owner);

/* Takes an entry that is just what `put_file` would write, except for the ID, which `file` gets. */
enum { LONGEST_OWNER = 200 };
int take_same_file(Text *text, File *file, Text owner);

typedef struct {
    size_t count;
    int is_tree;
} Listing;

/* The shortest entries of a blob in an index file and in a pack's header. */
enum { SHORTEST_INDEXED = 100, SHORTEST_IN_HEADER = 37 };

/* These parse a list of blobs of one type, and return 0 for anything else. `records` must have
 * room for as many of the shortest entries as fit into the text. */
int parse_indexed_blobs(Text text, Record *records, Listing *listing);
int parse_header(Text text, Record *records, Listing *listing);

#endif

/* A libFuzzer target for the parsers in native/entries.c. `.ci/fuzz` builds and runs it.
 *
 * Besides what the sanitizers find, it stops at a plain file that changes when it is written and
 * parsed again. Each buffer has exactly the size that the callers promise.
 */
#include "records.h"

#include <stdio.h>
#include <stdlib.h>

static void fuzz_file(Text text)
{
    File file, again;
    if (!parse_file(text, &file))
        return;
    char owner[40];
    int owner_size = snprintf(owner, sizeof owner, "\"uid\":%u,\"gid\":%u", file.uid, file.gid);
    char *written = malloc(LONGEST_FILE + (size_t)owner_size);
    char *end = put_file(written, &file, (Text){owner, owner + owner_size});
    /* In another zone, a time at the very edge of the range may fall into a year that is refused. */
    if (parse_file((Text){written, end}, &again) ? memcmp(&file, &again, sizeof file) != 0
                                                 : !memmem(written, (size_t)(end - written), "\"1699-", 6)
                                                       && !memmem(written, (size_t)(end - written), "\"2251-", 6))
        abort();
    Text same = {written, end}, original = text;
    again = file;
    if (!take_same_file(&same, &again, (Text){owner, owner + owner_size}) || same.at != end)
        abort();
    take_same_file(&original, &again, (Text){owner, owner + owner_size});
    free(written);
}

static void fuzz_listing(Text text, int (*parse)(Text, Record *, Listing *), size_t shortest)
{
    Listing listing;
    Record *records = malloc((size_t)(text.end - text.at) / shortest * sizeof *records);
    parse(text, records, &listing);
    free(records);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const uint32_t flips[] = {0x20, 0x7F, 0xA1, 0x10000};
    Text text = {(const char *)data, (const char *)data + size};
    fuzz_file(text);
    fuzz_listing(text, parse_indexed_blobs, SHORTEST_INDEXED);
    fuzz_listing(text, parse_header, SHORTEST_IN_HEADER);
    needs_no_escape(text, (Printable){flips, 4});
    return 0;
}

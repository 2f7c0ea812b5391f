/* Converts the usual entries of trees, index files and pack headers to records, and files back.
 *
 * The input is untrusted. Anything unusual is refused here and goes to Python's decoders, which are
 * the reference and explain what is wrong.
 */
#include "records.h"

/* Takes a field that is left out when it is zero. */
static int take_optional(Text *text, const char *key, uint64_t most, uint64_t *number)
{
    *number = 0;
    return !take(text, key) || take_number(text, most, number);
}

static int skip_optional_string(Text *text, const char *key)
{
    Text ignored;
    return !take(text, key) || take_string(text, &ignored);
}

static int take_name(Text *text, File *file)
{
    Text name;
    if (!take(text, "{\"name\":") || !take_string(text, &name) || name.end - name.at > UINT8_MAX)
        return 0;
    file->name_size = (uint8_t)(name.end - name.at);
    memcpy(file->name, name.at, file->name_size);
    return file->name_size && !strchr(file->name, '/') && strcmp(file->name, ".") && strcmp(file->name, "..");
}

static int take_content(Text *text, File *file)
{
    return take(text, ",\"content\":[")
           && (file->size == 0 || (take_id(text, file->id) && has_id(file)))
           && take(text, "]}");
}

int parse_file(Text entry, File *file)
{
    Text *text = &entry;
    uint64_t mode = 0, uid = 0, gid = 0;
    *file = (File){0};
    int is_plain = take_name(text, file) && take(text, ",\"type\":\"file\"")
                   && take_optional(text, ",\"mode\":", 0777, &mode)
                   && take(text, ",\"mtime\":") && take_time(text, &file->mtime)
                   && take(text, ",\"atime\":") && take_time(text, &file->atime)
                   && take(text, ",\"ctime\":") && take_time(text, &file->ctime)
                   && take_optional(text, ",\"uid\":", UINT32_MAX, &uid)
                   && take_optional(text, ",\"gid\":", UINT32_MAX, &gid)
                   && skip_optional_string(text, ",\"user\":") && skip_optional_string(text, ",\"group\":")
                   && take_optional(text, ",\"inode\":", UINT64_MAX, &file->inode)
                   && take_optional(text, ",\"device_id\":", UINT64_MAX, &file->device_id)
                   && take_optional(text, ",\"size\":", UINT32_MAX, &file->size)
                   && take_optional(text, ",\"links\":", UINT64_MAX, &file->links)
                   && take_content(text, file) && text->at == text->end;
    file->mode = (uint32_t)mode;
    file->uid = (uint32_t)uid;
    file->gid = (uint32_t)gid;
    file->state = is_plain ? NEW : ODD;
    return is_plain;
}

static char *put(char *out, const char *bytes, size_t size)
{
    return (char *)memcpy(out, bytes, size) + size;
}

static char *put_text(char *out, const char *text)
{
    return put(out, text, strlen(text));
}

static char *put_optional(char *out, const char *key, uint64_t number)
{
    return number ? put_number(put_text(out, key), number) : out;
}

/* Writes the fields that come before the content. */
static char *put_head(char *out, const File *file, Text owner)
{
    out = put(put_text(out, "{\"name\":\""), file->name, file->name_size);
    out = put_optional(put_text(out, "\",\"type\":\"file\""), ",\"mode\":", file->mode);
    char *mtime = put_text(out, ",\"mtime\":");
    out = put_time(mtime, file->mtime);
    size_t mtime_size = (size_t)(out - mtime);
    out = put_text(out, ",\"atime\":");
    out = file->atime == file->mtime ? put(out, mtime, mtime_size) : put_time(out, file->atime);
    out = put_time(put_text(out, ",\"ctime\":"), file->ctime);
    out = put(put_text(out, ","), owner.at, (size_t)(owner.end - owner.at));
    out = put_optional(out, ",\"inode\":", file->inode);
    out = put_optional(out, ",\"device_id\":", file->device_id);
    out = put_optional(out, ",\"size\":", file->size);
    return put_optional(out, ",\"links\":", file->links);
}

char *put_file(char *out, const File *file, Text owner)
{
    out = put_text(put_head(out, file, owner), ",\"content\":[");
    return put_text(file->size ? put_id(out, file->id) : out, "]}");
}

int take_same_file(Text *text, File *file, Text owner)
{
    char head[LONGEST_FILE + LONGEST_OWNER];
    if (owner.end - owner.at > LONGEST_OWNER)
        return 0;
    *put_head(head, file, owner) = '\0';
    return take(text, head) && take_content(text, file);
}

static int add_record(Record *records, Listing *listing, const Record *record, int is_tree)
{
    if (listing->count && is_tree != listing->is_tree)
        return 0;
    listing->is_tree = is_tree;
    records[listing->count++] = *record;
    return 1;
}

int parse_indexed_blobs(Text list, Record *records, Listing *listing)
{
    Text *text = &list;
    *listing = (Listing){0};
    while (take(text, listing->count ? ",{\"id\":" : "[{\"id\":")) {
        Record record;
        uint64_t offset, length, uncompressed_length = 0;
        int is_tree = 0;
        if (!(take_id(text, record.id)
              && (take(text, ",\"type\":\"data\"") || (is_tree = take(text, ",\"type\":\"tree\"")))
              && take(text, ",\"offset\":") && take_number(text, UINT32_MAX, &offset)
              && take(text, ",\"length\":") && take_number(text, UINT32_MAX, &length)
              && (take(text, ",\"uncompressed_length\":null")
                  || take_optional(text, ",\"uncompressed_length\":", UINT32_MAX, &uncompressed_length))
              && take(text, "}")))
            return 0;
        record.offset = (uint32_t)offset;
        record.length = (uint32_t)length;
        record.uncompressed_length = (uint32_t)uncompressed_length;
        if (!add_record(records, listing, &record, is_tree))
            return 0;
    }
    return listing->count && take(text, "]") && text->at == text->end;
}

static uint32_t little_endian(const uint8_t *bytes)
{
    return bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

int parse_header(Text text, Record *records, Listing *listing)
{
    *listing = (Listing){0};
    for (uint32_t offset = 0; text.at < text.end;) {
        const uint8_t *entry = (const uint8_t *)text.at;
        int is_compressed = entry[0] & 2, size = SHORTEST_IN_HEADER + (is_compressed ? 4 : 0);
        if (entry[0] > 3 || text.end - text.at < size)
            return 0;
        Record record = {{0}, offset, little_endian(entry + 1), is_compressed ? little_endian(entry + 5) : 0};
        memcpy(record.id, entry + size - ID_SIZE, ID_SIZE);
        if (__builtin_add_overflow(offset, record.length, &offset)
            || !add_record(records, listing, &record, entry[0] & 1))
            return 0;
        text.at += size;
    }
    return listing->count > 0;
}

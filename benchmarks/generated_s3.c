/* An S3 server on loopback that generates its objects, and costs almost no processor time.
 *
 * Usage: generated_s3 COUNT SIZE [FAN-OUT...]. It prints its port, and ends when its input closes.
 *
 * The bucket "source" has COUNT objects, whose keys and contents follow from their numbers. Each
 * FAN-OUT adds a level of folders, and says how many entries a folder of that level has. Numbers in
 * keys have a fixed width, so the order of the keys is that of the objects' numbers. The bucket
 * "target" accepts only the same objects, and remembers which it has. Paths below "/-/" control the
 * server. Signatures are not verified.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

/* From libcrypto. It is declared here so that no headers need to be installed. */
unsigned char *MD5(const void *data, size_t size, unsigned char *digest);

enum { MOST_LEVELS = 8, KEY_ROOM = 256, TEXT_ROOM = 4096, PAGE = 1000, CREATED = 1577836800 };
enum { MOST_HEAD = 64 << 10, MOST_BODY = 256 << 20, READ_STEP = 64 << 10 };

#define XML "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"
#define XMLNS " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\""

typedef struct {
    char *bytes;
    size_t size, room;
} Buffer;

typedef struct Connection {
    int fd;
    Buffer in, out;
    size_t sent;
    bool is_waiting, is_closed, has_continued;
    int64_t due_us;
    struct Connection *next;
} Connection;

typedef struct {
    char method[8], path[TEXT_ROOM], query[TEXT_ROOM];
    const char *head;
    size_t head_size;
    char *body;
    size_t body_size;
} Request;

static long count, object_size;
static int levels, widths[MOST_LEVELS];
static long strides[MOST_LEVELS]; /* The number of objects below one entry of each level. */
static unsigned char (*etags)[16];
static uint32_t *changed_at; /* When each object was last changed, or 0. */
static uint64_t *uploaded;   /* One bit for each object that the target has. */
static long latency_us;
static struct {
    long list, get, head, put, tagging, other, right, wrong, stored;
} counts;

static int poller;
static Connection *first_due, *last_due; /* The latency is constant, so replies fall due in order. */
static Buffer body, fields;              /* The parts of the reply that is being built. */

/* ---- Buffers ---- */

static void *checked(void *memory)
{
    if (memory == NULL) {
        perror("generated_s3");
        exit(1);
    }
    return memory;
}

/* Make room for more bytes, and return where they go. */
static char *reserve(Buffer *buffer, size_t more)
{
    if (buffer->size + more >= buffer->room) {
        buffer->room = 2 * (buffer->size + more) + 1;
        buffer->bytes = checked(realloc(buffer->bytes, buffer->room));
    }
    return buffer->bytes + buffer->size;
}

static void add_bytes(Buffer *buffer, const char *bytes, size_t size)
{
    memcpy(reserve(buffer, size), bytes, size);
    buffer->size += size;
}

static void add(Buffer *buffer, const char *text)
{
    add_bytes(buffer, text, strlen(text));
}

__attribute__((format(printf, 2, 3))) static void add_format(Buffer *buffer, const char *form, ...)
{
    va_list values;
    va_start(values, form);
    buffer->size += vsnprintf(reserve(buffer, TEXT_ROOM), TEXT_ROOM, form, values);
    va_end(values);
}

/* ---- Objects ---- */

static uint64_t mix(uint64_t x)
{
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

/* Return an object's content, which is valid until the next call. */
static const char *content_of(long number)
{
    static Buffer content;
    uint64_t *words = (uint64_t *)reserve(&content, object_size + 8);
    uint64_t seed = mix((uint64_t)changed_at[number] << 32 | number);
    for (long i = 0; i < (object_size + 7) / 8; i++)
        words[i] = mix(seed += 0x9e3779b97f4a7c15);
    return content.bytes;
}

/* As on S3, the ETag is the MD5 of the content, so a client can verify what it moves. */
static void compute_etag(long number)
{
    MD5(content_of(number), object_size, etags[number]);
}

static void add_etag(Buffer *buffer, long number)
{
    char *digit = reserve(buffer, 32);
    for (int i = 0; i < 32; i++)
        digit[i] = "0123456789abcdef"[etags[number][i / 2] >> (i % 2 ? 0 : 4) & 15];
    buffer->size += 32;
}

/* Write an object's key, such as "folder-012/object-345.bin". */
static char *key_of(long number, char key[KEY_ROOM])
{
    char *end = key;
    for (int level = 0; level < levels; level++) {
        bool is_last = level == levels - 1;
        long entry = number / strides[level];
        number %= strides[level];
        end = stpcpy(end, is_last ? "object-" : "folder-");
        for (int i = widths[level]; i--; entry /= 10)
            end[i] = '0' + entry % 10;
        end = stpcpy(end + widths[level], is_last ? ".bin" : "/");
    }
    return key;
}

/* Return the first object whose key, cut to `length`, is above `text`, or is equal if that counts. */
static long first_above(const char *text, size_t length, bool or_equal)
{
    char key[KEY_ROOM];
    long low = 0, high = count;
    while (low < high) {
        long middle = low + (high - low) / 2;
        if (strncmp(key_of(middle, key), text, length) >= !or_equal)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* Return the number of the object with this key, or -1. */
static long number_of(const char *text)
{
    char key[KEY_ROOM];
    long number = first_above(text, KEY_ROOM, true);
    return number < count && !strcmp(key_of(number, key), text) ? number : -1;
}

static bool is_uploaded(long number)
{
    return uploaded[number / 64] >> number % 64 & 1;
}

static long next_uploaded(long number, long end)
{
    while (number < end && !is_uploaded(number))
        number = uploaded[number / 64] ? number + 1 : (number | 63) + 1;
    return number;
}

typedef struct {
    time_t time;
    char in_xml[32], in_header[32];
} Date;

/* Format a time, unless `date` holds it already. */
static const Date *formatted(Date *date, time_t time)
{
    if (date->time != time) {
        date->time = time;
        strftime(date->in_xml, 32, "%Y-%m-%dT%H:%M:%S.000Z", gmtime(&time));
        strftime(date->in_header, 32, "%a, %d %b %Y %H:%M:%S GMT", gmtime(&time));
    }
    return date;
}

static const Date *modified(long number)
{
    static Date date;
    return formatted(&date, changed_at[number] ? changed_at[number] : CREATED);
}

/* ---- Requests ---- */

/* Return the value of a header, which ends at "\r", or NULL. */
static const char *header(const Request *request, const char *name)
{
    size_t length = strlen(name);
    const char *line = request->head, *end = line + request->head_size;
    while ((line = memchr(line, '\n', end - line)) && ++line + length < end)
        if (line[length] == ':' && !strncasecmp(line, name, length))
            return line + length + 1 + strspn(line + length + 1, " ");
    return NULL;
}

static bool header_has(const Request *request, const char *name, const char *part, size_t size)
{
    const char *value = header(request, name);
    return value && memmem(value, strcspn(value, "\r"), part, size);
}

static void percent_decode(const char *from, size_t size, char *to, char plus)
{
    for (const char *end = from + size; from < end; from++) {
        if (*from == '%' && end - from > 2) {
            *to++ = strtol((char[]){from[1], from[2], 0}, NULL, 16);
            from += 2;
        } else {
            *to++ = *from == '+' ? plus : *from;
        }
    }
    *to = 0;
}

/* Return whether the query has a parameter. Its value, or else "", is written to `value`. */
static bool parameter(const Request *request, const char *name, char value[TEXT_ROOM])
{
    size_t length = strlen(name);
    *value = 0;
    for (const char *at = request->query; *at; at += *at == '&') {
        size_t size = strcspn(at, "&");
        if (!strncmp(at, name, length) && (size == length || at[length] == '=')) {
            if (size > length)
                percent_decode(at + length + 1, size - length - 1, value, ' ');
            return true;
        }
        at += size;
    }
    return false;
}

static bool has_parameter(const Request *request, const char *name)
{
    char value[TEXT_ROOM];
    return parameter(request, name, value);
}

/* Join the chunks of an aws-chunked body in place. Return false if it is malformed. */
static bool join_chunks(Request *request)
{
    char *from = request->body, *end = from + request->body_size, *line_end;
    request->body_size = 0;
    while (from < end && (line_end = memchr(from, '\n', end - from))) {
        size_t size = strtoul(from, NULL, 16);
        if (size == 0 || size >= (size_t)(end - line_end))
            return size == 0;
        memmove(request->body + request->body_size, line_end + 1, size);
        request->body_size += size;
        from = line_end + 1 + size + 2;
    }
    return false;
}

/* ---- The S3 operations. Each fills `body` and `fields`, and returns the status. ---- */

static int refuse(int status, const char *code)
{
    body.size = fields.size = 0;
    add_format(&body, XML "<Error><Code>%s</Code><Message>%s</Message></Error>", code, code);
    return status;
}

/* Add an element whose text comes from the client. */
static void add_element(const char *name, const char *text, bool is_encoded)
{
    add_format(&body, "<%s>", name);
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        if (is_encoded && (*at <= ' ' || *at > '~' || strchr("%+&<>", *at)))
            add_format(&body, "%%%02X", *at);
        else if (strchr("&<>", *at))
            add_format(&body, "&#%d;", *at);
        else
            add_bytes(&body, (const char *)at, 1);
    }
    add_format(&body, "</%s>", name);
}

static void add_listed(long number, const char *key, const char *size)
{
    add(&body, "<Contents><Key>");
    add(&body, key);
    add(&body, "</Key><LastModified>");
    add(&body, modified(number)->in_xml);
    add(&body, "</LastModified><ETag>&quot;");
    add_etag(&body, number);
    add(&body, "&quot;</ETag><Size>");
    add(&body, size);
    add(&body, "</Size><StorageClass>STANDARD</StorageClass></Contents>");
}

static int list_objects(const Request *request, bool is_target)
{
    char prefix[TEXT_ROOM], delimiter[TEXT_ROOM], after[TEXT_ROOM], text[TEXT_ROOM];
    char key[KEY_ROOM], last[KEY_ROOM] = "", size[24];
    bool is_v2 = has_parameter(request, "list-type");
    bool is_encoded = has_parameter(request, "encoding-type");
    long most = parameter(request, "max-keys", text) ? atol(text) : PAGE, listed = 0;
    most = most > PAGE ? PAGE : most;
    parameter(request, "prefix", prefix);
    parameter(request, "delimiter", delimiter);
    parameter(request, is_v2 ? "start-after" : "marker", after);
    sprintf(size, "%ld", object_size);

    size_t length = strlen(prefix);
    long number = first_above(prefix, length, true), end = first_above(prefix, length, false);
    bool has_token = parameter(request, "continuation-token", text);
    long start = has_token ? atol(text) : first_above(after, KEY_ROOM, false);
    number = start > number ? start : number;

    add_format(&body, XML "<ListBucketResult" XMLNS "><Name>%s</Name>", is_target ? "target" : "source");
    add_element("Prefix", prefix, is_encoded);
    if (*delimiter)
        add_element("Delimiter", delimiter, is_encoded);
    if (*after || !is_v2)
        add_element(is_v2 ? "StartAfter" : "Marker", after, is_encoded);
    if (has_token)
        add_element("ContinuationToken", text, false);
    if (is_encoded)
        add(&body, "<EncodingType>url</EncodingType>");

    static Buffer folders;
    folders.size = 0;
    while ((number = is_target ? next_uploaded(number, end) : number) < end && listed < most) {
        key_of(number, key);
        char *cut = *delimiter ? strstr(key + length, delimiter) : NULL;
        if (cut) {
            cut[strlen(delimiter)] = 0;
            number = first_above(key, strlen(key), false);
            if (strcmp(key, after) <= 0) /* S3 lists a folder only if its name is above the start. */
                continue;
            add_format(&folders, "<CommonPrefixes><Prefix>%s</Prefix></CommonPrefixes>", key);
        } else {
            add_listed(number++, key, size);
        }
        strcpy(last, key);
        listed++;
    }
    if (folders.size)
        add_bytes(&body, folders.bytes, folders.size);

    bool is_truncated = listed && number < end;
    if (is_truncated && is_v2)
        add_format(&body, "<NextContinuationToken>%ld</NextContinuationToken>", number);
    if (is_truncated && !is_v2 && *delimiter)
        add_element("NextMarker", last, is_encoded);
    if (is_v2)
        add_format(&body, "<KeyCount>%ld</KeyCount>", listed);
    add_format(&body, "<MaxKeys>%ld</MaxKeys><IsTruncated>%s</IsTruncated></ListBucketResult>", most,
               is_truncated ? "true" : "false");
    return 200;
}

static void add_etag_field(long number)
{
    add(&fields, "ETag: \"");
    add_etag(&fields, number);
    add(&fields, "\"\r\n");
}

static int get_object(const Request *request, long number)
{
    add_etag_field(number);
    const char *etag = fields.bytes + strlen("ETag: \""), *range = header(request, "range");
    if (header(request, "if-match") && !header_has(request, "if-match", etag, 32))
        return refuse(412, "PreconditionFailed");
    long first = 0, last = object_size - 1;
    if (range) {
        char *end;
        if (strncmp(range, "bytes=", 6))
            return refuse(400, "InvalidArgument");
        first = strtol(range + 6, &end, 10);
        if (first < 0)
            first = first < -object_size ? 0 : object_size + first;
        else if (end[0] == '-' && end[1] != '\r' && atol(end + 1) < last)
            last = atol(end + 1);
        if (first > last)
            return refuse(416, "InvalidRange");
        add_format(&fields, "Content-Range: bytes %ld-%ld/%ld\r\n", first, last, object_size);
    }
    add(&fields, "Accept-Ranges: bytes\r\nContent-Type: application/octet-stream\r\nLast-Modified: ");
    add(&fields, modified(number)->in_header);
    add(&fields, "\r\n");
    add_bytes(&body, content_of(number) + first, last + 1 - first);
    return range ? 206 : 200;
}

static int put_object(Request *request, long number)
{
    bool is_chunked = header_has(request, "x-amz-content-sha256", "STREAMING", 9);
    if (number < 0 || (is_chunked && !join_chunks(request)) || request->body_size != (size_t)object_size
        || memcmp(request->body, content_of(number), object_size)) {
        counts.wrong++;
        return refuse(400, "InvalidRequest");
    }
    counts.right++;
    counts.stored += !is_uploaded(number);
    uploaded[number / 64] |= (uint64_t)1 << number % 64;
    add_etag_field(number);
    return 200;
}

static int serve_bucket(const Request *request, bool is_target)
{
    static const char *const settings[][2] = {
        {"location", "<LocationConstraint" XMLNS "/>"},
        {"versioning", "<VersioningConfiguration" XMLNS "/>"},
        {"uploads", "<ListMultipartUploadsResult><IsTruncated>false</IsTruncated></ListMultipartUploadsResult>"},
    };
    static const char *const of_listings[] = {"list-type", "prefix", "delimiter", "marker", "max-keys", "encoding-type"};
    bool is_get = !strcmp(request->method, "GET"), is_listing = !*request->query;
    for (size_t i = 0; i < sizeof settings / sizeof *settings; i++) {
        if (is_get && has_parameter(request, settings[i][0])) {
            counts.other++;
            add_format(&body, XML "%s", settings[i][1]);
            return 200;
        }
    }
    for (size_t i = 0; i < sizeof of_listings / sizeof *of_listings; i++)
        is_listing |= has_parameter(request, of_listings[i]);
    if (is_get && is_listing && !has_parameter(request, "versions")) {
        counts.list++;
        return list_objects(request, is_target);
    }
    counts.other++;
    bool is_harmless = !strcmp(request->method, "HEAD") || !strcmp(request->method, "PUT");
    return is_harmless && !*request->query ? 200 : refuse(501, "NotImplemented");
}

static int serve_object(Request *request, bool is_target, const char *key)
{
    long number = number_of(key);
    bool exists = number >= 0 && (!is_target || is_uploaded(number));
    bool is_get = !strcmp(request->method, "GET");
    bool is_plain = !*request->query || (!strncmp(request->query, "x-id=", 5) && !strchr(request->query, '&'));
    if (is_get && has_parameter(request, "tagging")) {
        counts.tagging++;
        add(&body, XML "<Tagging" XMLNS "><TagSet></TagSet></Tagging>");
        return exists ? 200 : refuse(404, "NoSuchKey");
    }
    if (is_plain && (is_get || !strcmp(request->method, "HEAD"))) {
        ++*(is_get ? &counts.get : &counts.head);
        return exists ? get_object(request, number) : refuse(404, "NoSuchKey");
    }
    if (is_plain && is_target && !strcmp(request->method, "PUT")) {
        counts.put++;
        return put_object(request, number);
    }
    counts.other++;
    return refuse(501, "NotImplemented");
}

/* Answer a request of the Python wrapper. */
static int control(const Request *request, const char *verb)
{
    char key[KEY_ROOM];
    long value = atol(request->query);
    if (!strcmp(verb, "latency")) {
        latency_us = value;
    } else if (!strcmp(verb, "empty")) {
        memset(uploaded, 0, (count / 64 + 1) * 8);
        counts.stored = 0;
    } else if (!strcmp(verb, "change") && value >= 0 && value < count) {
        uint32_t now = time(NULL);
        changed_at[value] = now > changed_at[value] ? now : changed_at[value] + 1;
        compute_etag(value);
        counts.stored -= is_uploaded(value);
        uploaded[value / 64] &= ~((uint64_t)1 << value % 64);
        add(&body, key_of(value, key));
    } else if (!strcmp(verb, "counts")) {
        add_format(&body, "%ld %ld %ld %ld %ld %ld %ld %ld %ld %ld", counts.list, counts.get, counts.head, counts.put,
                   counts.tagging, counts.other, counts.right, counts.wrong, counts.stored, (long)clock());
    } else {
        return refuse(400, "InvalidArgument");
    }
    return 200;
}

static int serve(Request *request)
{
    const char *path = request->path;
    if (!strncmp(path, "/-/", 3))
        return control(request, path + 3);
    bool is_target = !strncmp(path, "/target", 7);
    if (!(is_target || !strncmp(path, "/source", 7)) || (path[7] && path[7] != '/')) {
        counts.other++;
        return refuse(404, "NoSuchBucket");
    }
    return path[7] && path[8] ? serve_object(request, is_target, path + 8) : serve_bucket(request, is_target);
}

/* ---- Connections ---- */

static int64_t now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

/* Close a connection. One that is in the queue is freed when its turn comes. */
static void drop(Connection *connection)
{
    if (!connection->is_closed)
        close(connection->fd);
    connection->is_closed = true;
    if (!connection->is_waiting) {
        free(connection->in.bytes);
        free(connection->out.bytes);
        free(connection);
    }
}

static void watch(Connection *connection, int operation, uint32_t events)
{
    epoll_ctl(poller, operation, connection->fd, &(struct epoll_event){events, {.ptr = connection}});
}

static void send_later(Connection *connection)
{
    connection->is_waiting = true;
    connection->due_us = now_us() + latency_us;
    connection->next = NULL;
    *(first_due ? &last_due->next : &first_due) = connection;
    last_due = connection;
}

/* Read the first line of a request. Return false if it is malformed. */
static bool parse_target(Request *request)
{
    char target[TEXT_ROOM];
    if (sscanf(request->head, "%7s %4095s", request->method, target) != 2)
        return false;
    size_t length = strcspn(target, "?");
    percent_decode(target, length, request->path, '+');
    strcpy(request->query, target + length + (target[length] == '?'));
    return true;
}

/* Queue the reply to the next request, if all of that has arrived. */
static void answer(Connection *connection)
{
    static Request request;
    static Date date;
    Buffer *in = &connection->in, *out = &connection->out;
    char *end = memmem(in->bytes, in->size, "\r\n\r\n", 4);
    if (end == NULL) {
        if (in->size > MOST_HEAD)
            drop(connection);
        return;
    }
    request.head = in->bytes;
    request.body = end + 4;
    request.head_size = request.body - in->bytes;
    const char *length = header(&request, "content-length");
    request.body_size = length ? strtoul(length, NULL, 10) : 0;
    if (request.body_size > MOST_BODY || header(&request, "transfer-encoding") || !parse_target(&request)) {
        drop(connection);
        return;
    }
    size_t used = request.head_size + request.body_size;
    if (in->size < used) {
        if (!connection->has_continued && header(&request, "expect")) {
            connection->has_continued = true;
            add(out, "HTTP/1.1 100 Continue\r\n\r\n");
            send_later(connection);
        }
        return;
    }
    body.size = fields.size = 0;
    int status = serve(&request);
    add_format(out, "HTTP/1.1 %d -\r\nDate: %s\r\nContent-Length: %zu\r\n", status,
               formatted(&date, time(NULL))->in_header, body.size);
    add_bytes(out, fields.bytes, fields.size);
    add(out, "\r\n");
    if (strcmp(request.method, "HEAD"))
        add_bytes(out, body.bytes, body.size);
    memmove(in->bytes, in->bytes + used, (in->size -= used) + 1);
    connection->has_continued = false;
    send_later(connection);
}

static void receive(Connection *connection)
{
    Buffer *in = &connection->in;
    ssize_t size = recv(connection->fd, reserve(in, READ_STEP), READ_STEP, 0);
    if (size > 0) {
        in->bytes[in->size += size] = 0;
        if (connection->out.size == 0)
            answer(connection);
    } else if (size == 0 || errno != EAGAIN) {
        drop(connection);
    }
}

/* Send what the socket takes of the reply. `was_full` says that it did not take all the last time. */
static void transmit(Connection *connection, bool was_full)
{
    Buffer *out = &connection->out;
    ssize_t size = send(connection->fd, out->bytes + connection->sent, out->size - connection->sent, MSG_NOSIGNAL);
    if (size < 0 && errno != EAGAIN) {
        drop(connection);
        return;
    }
    connection->sent += size < 0 ? 0 : size;
    bool is_full = connection->sent < out->size;
    if (is_full != was_full)
        watch(connection, EPOLL_CTL_MOD, is_full ? EPOLLOUT : EPOLLIN);
    if (!is_full) {
        out->size = connection->sent = 0;
        answer(connection);
    }
}

/* Send the replies that are due. Return the milliseconds until the next one, or -1. */
static int send_due(void)
{
    while (first_due) {
        int64_t left_us = first_due->due_us - now_us();
        if (left_us > 0)
            return (left_us + 999) / 1000;
        Connection *connection = first_due;
        first_due = connection->next;
        connection->is_waiting = false;
        if (connection->is_closed)
            drop(connection);
        else
            transmit(connection, false);
    }
    return -1;
}

static void accept_all(int listener)
{
    for (int fd; (fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK)) >= 0;) {
        Connection *connection = checked(calloc(1, sizeof *connection));
        connection->fd = fd;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        watch(connection, EPOLL_CTL_ADD, EPOLLIN);
    }
}

/* ---- Start ---- */

static void create_objects(char **fan_outs)
{
    strides[levels - 1] = 1;
    for (int level = levels - 1; level >= 0; level--) {
        long entries = level ? atol(fan_outs[level - 1]) : (count + strides[0] - 1) / strides[0];
        widths[level] = snprintf(NULL, 0, "%ld", entries - 1);
        if (level)
            strides[level - 1] = strides[level] * entries;
    }
    etags = checked(calloc(count + 1, sizeof *etags));
    changed_at = checked(calloc(count + 1, sizeof *changed_at));
    uploaded = checked(calloc(count / 64 + 1, sizeof *uploaded));
    for (long number = 0; number < count; number++)
        compute_etag(number);
}

static int listen_on_loopback(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    if (bind(fd, (struct sockaddr *)&address, size) || listen(fd, 4096)
        || getsockname(fd, (struct sockaddr *)&address, &size))
        checked(NULL);
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    return fd;
}

int main(int argc, char **argv)
{
    if (argc < 3 || argc - 2 > MOST_LEVELS) {
        fputs("usage: generated_s3 COUNT SIZE [FAN-OUT...]\n", stderr);
        return 2;
    }
    count = atol(argv[1]);
    object_size = atol(argv[2]);
    levels = argc - 2;
    create_objects(argv + 3);
    reserve(&body, 0);
    reserve(&fields, 0);
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});

    Connection input = {.fd = STDIN_FILENO}, listener = {.fd = listen_on_loopback()};
    poller = epoll_create1(0);
    watch(&input, EPOLL_CTL_ADD, EPOLLIN);
    watch(&listener, EPOLL_CTL_ADD, EPOLLIN);
    for (struct epoll_event events[256];;) {
        int ready = epoll_wait(poller, events, 256, send_due());
        for (int i = 0; i < ready; i++) {
            Connection *connection = events[i].data.ptr;
            if (connection == &input)
                return 0;
            if (connection == &listener)
                accept_all(listener.fd);
            else if (events[i].events & EPOLLOUT)
                transmit(connection, true);
            else
                receive(connection);
        }
    }
}

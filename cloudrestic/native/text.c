/* Parses and writes the numbers, IDs, strings and times of restic's JSON.
 *
 * The input is untrusted. The parsers accept only the usual spelling of each value, and Python
 * decides about everything else.
 */
#define _DEFAULT_SOURCE /* For tm_gmtoff. */
#include "records.h"

#include <time.h>

enum { DAY = 86400, SECOND = 1000000000 };

static int next_digit(const Text *text)
{
    return text->at < text->end && *text->at >= '0' && *text->at <= '9' ? *text->at - '0' : -1;
}

int take_number(Text *text, uint64_t most, uint64_t *number)
{
    const char *start = text->at;
    *number = 0;
    for (int digit; (digit = next_digit(text)) >= 0; text->at++)
        if (__builtin_mul_overflow(*number, 10, number) || __builtin_add_overflow(*number, digit, number))
            return 0;
    return text->at > start && (*start != '0' || text->at == start + 1) && *number <= most;
}

int take_id(Text *text, uint8_t *id)
{
    if (!take(text, "\"") || text->end - text->at < 2 * ID_SIZE)
        return 0;
    uint8_t digits[2 * ID_SIZE];
    int is_hex = 1;
    for (int i = 0; i < 2 * ID_SIZE; i++) { /* Without branches, which random digits would defeat. */
        uint8_t c = (uint8_t)text->at[i];
        is_hex &= ((uint8_t)(c - '0') < 10) | ((uint8_t)(c - 'a') < 6);
        digits[i] = (uint8_t)((c & 15) + 9 * (c >> 6));
    }
    for (int i = 0; i < ID_SIZE; i++)
        id[i] = (uint8_t)(digits[2 * i] << 4 | digits[2 * i + 1]);
    text->at += 2 * ID_SIZE;
    return is_hex && take(text, "\"");
}

/* Returns the next code point, or 0 at the end and for anything that is not valid UTF-8. */
static uint32_t take_character(Text *text)
{
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    uint32_t point = text->at < text->end ? (uint8_t)*text->at++ : 0;
    if (point < 0x80)
        return point;
    int more = point < 0xC0 || point > 0xF4 ? 0 : point < 0xE0 ? 1 : point < 0xF0 ? 2 : 3;
    if (more == 0 || text->end - text->at < more)
        return 0;
    point &= 0x3Fu >> more;
    for (int i = 0; i < more; i++) {
        uint8_t byte = (uint8_t)*text->at++;
        if (byte >> 6 != 2)
            return 0;
        point = point << 6 | (byte & 0x3F);
    }
    return point < least[more] || point > 0x10FFFF || (point >= 0xD800 && point < 0xE000) ? 0 : point;
}

/* Takes a string that has no escapes. */
int take_string(Text *text, Text *content)
{
    if (!take(text, "\""))
        return 0;
    content->at = text->at;
    for (uint32_t point; (point = take_character(text)) != '"';)
        if (point < ' ' || point == '\\')
            return 0;
    content->end = text->at - 1;
    return 1;
}

static int is_printable(uint32_t point, Printable printable)
{
    size_t low = 0, high = printable.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (printable.flips[middle] <= point)
            low = middle + 1;
        else
            high = middle;
    }
    return low % 2;
}

int needs_no_escape(Text name, Printable printable)
{
    while (name.at < name.end) {
        uint32_t point = take_character(&name);
        if (point >= 0x7F ? !is_printable(point, printable) : point < ' ' || strchr("\"\\<>&", (int)point))
            return 0;
    }
    return 1;
}

/* Takes `width` digits that give a number from `least` to `most`, and then `literal`. */
static int take_field(Text *text, int width, int least, int most, const char *literal, int *value)
{
    *value = 0;
    for (int digit; width > 0 && (digit = next_digit(text)) >= 0; width--, text->at++)
        *value = *value * 10 + digit;
    return width == 0 && *value >= least && *value <= most && take(text, literal);
}

/* Counts the days from 1970 to the first of a month, which may be the 13th. Years start in March
 * here, so that a leap day comes last. */
static int64_t days_before(int year, int month)
{
    year -= month < 3;
    month += month < 3 ? 9 : -3;
    return 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719468;
}

/* Takes a time in the years that 64 bits of nanoseconds can hold. */
int take_time(Text *text, int64_t *ns)
{
    int year, month, day, hour, minute, second, fraction = 0, zone_hours = 0, zone_minutes = 0;
    if (!(take(text, "\"") && take_field(text, 4, 1700, 2250, "-", &year) && take_field(text, 2, 1, 12, "-", &month)
          && take_field(text, 2, 1, (int)(days_before(year, month + 1) - days_before(year, month)), "T", &day)
          && take_field(text, 2, 0, 23, ":", &hour) && take_field(text, 2, 0, 59, ":", &minute)
          && take_field(text, 2, 0, 59, "", &second)))
        return 0;
    if (take(text, ".")) {
        if (next_digit(text) < 0)
            return 0;
        for (int unit = SECOND / 10, digit; unit && (digit = next_digit(text)) >= 0; unit /= 10, text->at++)
            fraction += digit * unit;
    }
    int sign = take(text, "+") ? 1 : take(text, "-") ? -1 : 0;
    if (!(sign ? take_field(text, 2, 0, 23, ":", &zone_hours) && take_field(text, 2, 0, 59, "\"", &zone_minutes)
               : take(text, "Z\"")))
        return 0;
    int64_t minutes = hour * 60 + minute - sign * (zone_hours * 60 + zone_minutes);
    *ns = ((days_before(year, month) + day - 1) * DAY + minutes * 60 + second) * SECOND + fraction;
    return 1;
}

static char *put_field(char *out, char separator, int width, uint64_t value)
{
    *out++ = separator;
    for (int i = width - 1; i >= 0; i--, value /= 10)
        out[i] = (char)('0' + value % 10);
    return out + width;
}

char *put_number(char *out, uint64_t number)
{
    char digits[20], *start = digits + sizeof digits;
    do
        *--start = (char)('0' + number % 10);
    while (number /= 10);
    size_t size = (size_t)(digits + sizeof digits - start);
    return (char *)memcpy(out, start, size) + size;
}

char *put_id(char *out, const uint8_t *id)
{
    *out++ = '"';
    for (int i = 0; i < ID_SIZE; i++) {
        *out++ = "0123456789abcdef"[id[i] >> 4];
        *out++ = "0123456789abcdef"[id[i] & 15];
    }
    *out++ = '"';
    return out;
}

/* Writes a time in the local zone. Only the zone's offset comes from the C library, because some
 * zone files make its calendar count leap seconds. */
char *put_time(char *out, int64_t ns)
{
    int64_t fraction = ns % SECOND + (ns % SECOND < 0) * SECOND;
    time_t seconds = (time_t)(ns / SECOND - (ns % SECOND < 0));
    struct tm local;
    int64_t offset = localtime_r(&seconds, &local) ? local.tm_gmtoff : 0, shifted = seconds + offset;
    int64_t days = shifted / DAY - (shifted % DAY < 0), rest = shifted - days * DAY;
    int year = (int)(1970 + days / 365) + 1, month = 12;
    while (days_before(year, 1) > days)
        year--;
    while (days_before(year, month) > days)
        month--;
    out = put_field(out, '"', 4, (uint64_t)year);
    out = put_field(out, '-', 2, (uint64_t)month);
    out = put_field(out, '-', 2, (uint64_t)(days - days_before(year, month) + 1));
    out = put_field(out, 'T', 2, (uint64_t)rest / 3600);
    out = put_field(out, ':', 2, (uint64_t)rest / 60 % 60);
    out = put_field(out, ':', 2, (uint64_t)rest % 60);
    if (fraction)
        for (out = put_field(out, '.', 9, (uint64_t)fraction); out[-1] == '0'; out--) {}
    if (offset) {
        uint64_t minutes = (uint64_t)(offset < 0 ? -offset : offset) / 60;
        out = put_field(put_field(out, offset <= -60 ? '-' : '+', 2, minutes / 60), ':', 2, minutes % 60);
    } else {
        *out++ = 'Z';
    }
    *out++ = '"';
    return out;
}

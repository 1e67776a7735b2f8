#include "json.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void require(int holds, const char *name, const char *problem) {
    if (holds) return;
    fprintf(stderr, "%s %s\n", name, problem);
    exit(1);
}

/* The value that follows a bracket, comma or colon, unless the list or object ends there. */
static const char *value_after(const char *mark) {
    const char *at = mark + 1 + strspn(mark + 1, " \t\r\n");
    return *at && *at != ']' && *at != '}' ? at : NULL;
}

const char *json_first(const char *list) {
    return *list == '[' || *list == '{' ? value_after(list) : NULL;
}

/* In an object, names and values count as items in turn. */
const char *json_next(const char *item) {
    int depth = 0, in_text = 0;
    for (const char *at = item; *at && depth >= 0; at++) {
        if (*at == '\\' && at[1]) at++;
        else if (*at == '"') in_text = !in_text;
        else if (in_text) continue;
        else if (*at == '[' || *at == '{') depth++;
        else if (*at == ']' || *at == '}') depth--;
        else if (depth == 0 && (*at == ',' || *at == ':')) return value_after(at);
    }
    return NULL;
}

const char *json_member(const char *object, const char *name) {
    const size_t length = strlen(name);
    const char *key = json_first(object), *value;
    for (; key && (value = json_next(key)); key = json_next(value)) {
        if (strncmp(key + 1, name, length) == 0 && key[1 + length] == '"') return value;
    }
    require(0, name, "is missing");
    return NULL;
}

int json_flag(const char *object, const char *name) { return *json_member(object, name) == 't'; }

static double number_at(const char *value, const char *name) {
    char *end;
    const double number = strtod(value, &end);
    require(end != value, name, "must be a number");
    return number;
}

double json_number(const char *object, const char *name) {
    return number_at(json_member(object, name), name);
}

void json_list(const char *list, const char *name, double numbers[], int count) {
    const char *item = json_first(list);
    for (int i = 0; i < count; i++, item = json_next(item)) {
        require(item != NULL, name, "is too short");
        numbers[i] = number_at(item, name);
    }
}

void json_numbers(const char *object, const char *name, double numbers[], int count) {
    json_list(json_member(object, name), name, numbers, count);
}

/* Reads values straight from a line of JSON. A value is a pointer to its first character.
 * Members that nothing asks for are passed over, so the harness may add fields. */
#ifndef JSON_H
#define JSON_H

/* The items of a list, one by one. Both give a null pointer when there are no more. */
const char *json_first(const char *list);
const char *json_next(const char *item);

/* These end the program, with a message, unless the object has such a member. */
const char *json_member(const char *object, const char *name);
int json_flag(const char *object, const char *name);
double json_number(const char *object, const char *name);
void json_numbers(const char *object, const char *name, double numbers[], int count);

/* The same for a list that is not a member, such as a row. `name` is for the message. */
void json_list(const char *list, const char *name, double numbers[], int count);

#endif

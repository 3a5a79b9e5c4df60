#pragma once
#include "../fem/compiling/lanes.h"

/* The nodes first <= node < last of one medium, which are at rest before `first_level`; see averaging.py. */
EXPORTED typedef struct {
    int64_t first, last, first_level, medium;
} NodeBlock;

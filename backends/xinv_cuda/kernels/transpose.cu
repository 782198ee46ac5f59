// Building the transpose of a CSR matrix.

// Adds the entries of each column to `counts`. Integer atomics give the same result in any order. Moves sizeof(I).
template <typename I>
__global__ void count_columns(long long entries, const I* columns, unsigned long long* counts) {
    for (long long k = first_item(); k < entries; k += item_stride()) atomicAdd(counts + columns[k], 1ull);
}

// For the entries from `first` on of a matrix whose row k has the entries from starts[k] of another: their rows, and their
// places in that other. Writes 2 sizeof(I) an entry, and searches the row pointers.
template <typename I>
__global__ void locate_entries(long long first, long long entries, long long rows, const I* pointers, const I* starts,
                               I* owners, I* sources) {
    for (long long k = first_item(); k < entries; k += item_stride()) {
        const long long row = owners[k] = last_at_most(pointers, rows, first + k);
        sources[k] = starts[row] + (first + k - pointers[row]);
    }
}

// Moves those entries, taken in `order`, to rank + shifts[column] in the transpose.
// Moves 16 + 4 sizeof(I) + 2 sizeof(V) an entry.
template <typename V, typename I>
__global__ void place_entries(long long entries, const long long* order, const long long* shifts, const I* owners,
                              const I* sources, const I* columns, const V* values, I* new_columns, V* new_values) {
    for (long long rank = first_item(); rank < entries; rank += item_stride()) {
        const long long k = order[rank], place = rank + shifts[columns[k]];
        new_columns[place] = owners[k];
        new_values[place] = values[sources[k]];
    }
}

// Building the transpose of a CSR matrix.

// Adds the entries of each column to `counts`. Integer atomics give the same result in any order. Moves sizeof(I).
template <typename I>
__global__ void count_columns(long long entries, const I* columns, unsigned long long* counts) {
    for (long long k = first_item(); k < entries; k += item_stride()) atomicAdd(counts + columns[k], 1ull);
}

// Moves the entries from `first` on, taken in `order`, to rank + shifts[column] in the transpose.
// Moves 16 + 2 sizeof(I) + 2 sizeof(V) an entry, and searches the row pointers.
template <typename V, typename I>
__global__ void place_entries(long long first, long long entries, const long long* order, const long long* shifts,
                              long long rows, const I* pointers, const I* columns, const V* values, I* new_columns,
                              V* new_values) {
    for (long long rank = first_item(); rank < entries; rank += item_stride()) {
        const long long k = first + order[rank], place = rank + shifts[columns[k]];
        new_columns[place] = last_at_most(pointers, rows, k);
        new_values[place] = values[k];
    }
}

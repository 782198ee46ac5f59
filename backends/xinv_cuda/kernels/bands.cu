// Products with a matrix whose entries lie on a few diagonals, such as a stencil. They need no indices.

constexpr int MOST_DIAGONALS = 128;  // As in xinv_portable/structure.py.
constexpr int TILE = 1024;

// Sets marks[rows + offset] for each diagonal in use. A row of more than `most` entries is not read, and sets marks[0],
// which no diagonal does. Moves sizeof(I) an entry.
template <typename I>
__global__ void mark_diagonals(long long rows, const I* pointers, const I* columns, int most, bool* marks) {
    for (long long row = first_item(); row < rows; row += item_stride()) {
        const long long start = pointers[row], end = pointers[row + 1];
        if (end - start > most) marks[0] = true;
        else for (long long k = start; k < end; ++k) marks[rows + columns[k] - row] = true;
    }
}

// Adds each entry into the band of its offset. Moves sizeof(I) + 3 sizeof(V) an entry.
template <typename V, typename I>
__global__ void fill_bands(long long rows, const I* pointers, const I* columns, const V* values, int count,
                           const long long* offsets, long long stride, V* bands) {
    for (long long row = first_item(); row < rows; row += item_stride())
        for (long long k = pointers[row]; k < pointers[row + 1]; ++k) {
            V& entry = bands[last_at_most(offsets, count, columns[k] - row) * stride + row];
            entry = entry + values[k];
        }
}

// y = a A x + b y, summing <partner, y>, with a thread a row. `layout` has each band's offset, and then each band's start.
// A block takes a tile of consecutive rows, which share x. Tiles are short, so that the rows a plane away are still in
// the second cache. Moves sizeof(V) an entry, or half of a symmetric matrix, and 3 sizeof(T) a row.
template <typename V, typename T>
__global__ void band_product(int width, int lanes, long long rows, long long columns, int count, const long long* layout,
                             const V* values, bool conjugate, const T* x, T* y, const T* partner, const double* a_values,
                             double a_factor, const double* b_values, double b_factor, double* sums) {
    constexpr int AT_ONCE = sizeof(T) > 8 ? 2 : 4;
    __shared__ long long offsets[MOST_DIAGONALS], starts[MOST_DIAGONALS];
    if (threadIdx.x < count) offsets[threadIdx.x] = layout[threadIdx.x], starts[threadIdx.x] = layout[count + threadIdx.x];
    __syncthreads();
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    const int tiles = (rows / TILE / gridDim.x + 1) * gridDim.x, bands = a != 0 ? count : 0;
    const auto bound = [&](int tile) { return tile < tiles ? rows * tile / tiles & ~15ll : rows; };
    double sum = 0;
    for (int tile = blockIdx.x; at.in_width && tile < tiles; tile += gridDim.x)
        for (long long row = bound(tile) + threadIdx.x / lanes, end = bound(tile + 1); row < end; row += BLOCK / lanes) {
            const long long i = row * width + at.column;
            const T old = read_if(b != 0, y + i);
            T total{};
#pragma unroll 1
            for (int first = 0; first < bands; first += AT_ONCE) {
                V entries[AT_ONCE];
                T operands[AT_ONCE];
#pragma unroll
                for (int j = 0; j < AT_ONCE; ++j) {
                    const int band = min(first + j, bands - 1);
                    const long long column = row + offsets[band];
                    const bool inside = first + j < bands && (unsigned long long)column < columns;
                    entries[j] = read_if(inside, values + starts[band] + row);
                    operands[j] = read_if(inside, x + column * width + at.column);
                }
#pragma unroll
                for (int j = 0; j < AT_ONCE; ++j) total = total + times(conjugate_if(conjugate, entries[j]), operands[j]);
            }
            sum += store_entry(times(a, total) + times(b, old), y, partner, i);
        }
    store_sum(sum, at, lanes, sums);
}

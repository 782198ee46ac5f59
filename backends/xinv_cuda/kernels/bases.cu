// Gram-Schmidt against a basis, in the first `count` of its rows. A basis is (width, capacity, length), and blockIdx.y
// picks the right-hand side. A count is a coefficient, so that a graph can replay these kernels as the basis grows.

constexpr int TILE = 512;  // As in bases.py.
constexpr int WARPS = BLOCK / WARP;

inline __device__ double of_column(const double* values, double factor) { return values ? factor * values[blockIdx.y] : factor; }

inline __device__ void store_column_sum(double sum, double* sums) {
    store_sum(sum, Place(1, 1, 1), 1, sums + (long long)blockIdx.y * gridDim.x);
}

// Leaves each block's part of <row, w> in parts[column][row][block], and sums |w|^2. A block holds a tile of w, and its
// warps take the rows in turn. Moves (count + 1) sizeof(T) an entry.
template <typename T>
__global__ void inner_products(int width, int capacity, long long length, const T* basis, const T* w, T* parts,
                               const double* count_values, double count_factor, double* sums) {
    __shared__ T tile[TILE];
    const int count = of_column(count_values, count_factor), lane = threadIdx.x % WARP;
    const long long first_row = (long long)blockIdx.y * capacity, own_start = (long long)blockIdx.x * TILE;
    double square = 0;
    for (long long start = own_start; count > 0 && (start < length || start == own_start); start += (long long)gridDim.x * TILE) {
        for (int i = threadIdx.x; i < TILE; i += BLOCK) {
            const T entry = tile[i] = read_if(start + i < length, w + (start + i) * width + blockIdx.y);
            square += inner(entry, entry);
        }
        __syncthreads();
        const int size = min(length - start, (long long)TILE);
        for (int row = threadIdx.x / WARP; row < count; row += WARPS) {
            const T* entries = basis + (first_row + row) * length + start;
            T total{};
#pragma unroll 4
            for (int i = lane; i < size; i += WARP) total = total + times(conjugate_if(true, entries[i]), tile[i]);
            total = group_sum(total, WARP, 1);
            T& part = parts[(first_row + row) * gridDim.x + blockIdx.x];
            if (lane == 0) part = start == own_start ? total : part + total;
        }
        __syncthreads();
    }
    store_column_sum(square, sums);
}

// Adds up those parts into `weights`, with a warp a row. A later pass also adds them to the `totals` of the first.
template <typename T>
__global__ void finish_inner_products(int capacity, int blocks, const T* parts, T* weights, T* totals,
                                      const double* count_values, double count_factor) {
    const int row = blockIdx.x * WARPS + threadIdx.x / WARP, lane = threadIdx.x % WARP;
    if (row >= of_column(count_values, count_factor)) return;
    const long long place = (long long)blockIdx.y * capacity + row;
    T total{};
    for (int block = lane; block < blocks; block += WARP) total = total + parts[place * blocks + block];
    total = group_sum(total, WARP, 1);
    if (lane != 0) return;
    weights[place] = total;
    if (totals) totals[place] = totals[place] + total;
}

// w -= weights @ rows, summing |w|^2. Moves (count + 2) sizeof(T) an entry.
template <typename T>
__global__ void subtract_rows(int width, int capacity, long long length, const T* basis, const T* weights, T* w,
                              const double* count_values, double count_factor, double* sums) {
    const int count = of_column(count_values, count_factor);
    const long long first_row = (long long)blockIdx.y * capacity;
    double square = 0;
    for (long long i = first_item(); i < length; i += item_stride()) {
        const T* entries = basis + first_row * length + i;
        T total{};
#pragma unroll 4
        for (int row = 0; row < count; ++row) total = total + times(weights[first_row + row], entries[row * length]);
        T& entry = w[i * width + blockIdx.y];
        const T result = entry + times(-1.0f, total);
        if (count > 0) entry = result;
        square += inner(result, result);
    }
    store_column_sum(square, sums);
}

template <typename R> __device__ void set_real(R& place, double value) { place = value; }
template <typename R> __device__ void set_real(Complex<R>& place, double value) { place = {R(value), 0}; }

// v = w / norm, summing <partner, v>. Unless `place` is zero, v becomes that row of the basis, and the coefficients and
// the norm become the row before it in `hessenberg`. Moves 4 sizeof(T) an entry.
template <typename T>
__global__ void extend_cycle(int width, int capacity, long long length, const T* w, const T* partner, const T* coefficients,
                             T* v, T* basis, T* hessenberg, const double* place_values, double place_factor,
                             const double* norm_values, double norm_factor, double* sums) {
    const int place = of_column(place_values, place_factor);
    const double norm = of_column(norm_values, norm_factor);
    const Real<T> scale = norm != 0 ? 1 / norm : 0;
    const long long first_row = (long long)blockIdx.y * capacity;
    double sum = 0;
    for (long long i = first_item(); i < length; i += item_stride()) {
        const T result = scaled(scale, w[i * width + blockIdx.y]);
        sum += store_entry(result, v, partner, i * width + blockIdx.y);
        if (place > 0) basis[(first_row + place) * length + i] = result;
    }
    if (place > 0) {
        T* row = hessenberg + (first_row - blockIdx.y + place - 1) * capacity;
        for (long long i = first_item(); i < place; i += item_stride()) row[i] = coefficients[first_row + i];
        if (first_item() == 0) set_real(row[place], norm);
    }
    store_column_sum(sum, sums);
}

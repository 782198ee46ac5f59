// What all kernels share: real and complex arithmetic, the layout of threads, and sums in a fixed order.
//
// A vector is (rows, width) in C order, with a column for each right-hand side. A block covers `lanes` columns, a power
// of two, and blockIdx.y picks which. A kernel leaves one partial sum a block and column; a later kernel adds them.
// So nothing depends on the order in which blocks run, and no fence is needed.

constexpr int BLOCK = 256;
constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

template <typename R> struct alignas(2 * sizeof(R)) Complex { R re, im; };

template <typename T> struct RealOf { using type = T; };
template <typename R> struct RealOf<Complex<R>> { using type = R; };
template <typename T> using Real = typename RealOf<T>::type;

template <typename R> __device__ Complex<R> operator+(Complex<R> x, Complex<R> y) { return {x.re + y.re, x.im + y.im}; }

// A stored value times an entry of a vector, in the vector's type.
template <typename V, typename R> __device__ R times(V v, R x) { return R(v) * x; }
template <typename V, typename R> __device__ Complex<R> times(V v, Complex<R> x) { return {R(v) * x.re, R(v) * x.im}; }
template <typename V, typename R> __device__ Complex<R> times(Complex<V> v, Complex<R> x) {
    return {R(v.re) * x.re - R(v.im) * x.im, R(v.re) * x.im + R(v.im) * x.re};
}

template <typename V> __device__ V conjugate_if(bool, V v) { return v; }
template <typename V> __device__ Complex<V> conjugate_if(bool flip, Complex<V> v) { return {v.re, flip ? -v.im : v.im}; }

// Re(conj(x) y), in double: CuPy flushes subnormal floats to zero, and a long sum in float loses digits.
template <typename R> __device__ double inner(R x, R y) { return double(x) * double(y); }
template <typename R> __device__ double inner(Complex<R> x, Complex<R> y) { return inner(x.re, y.re) + inner(x.im, y.im); }

template <typename R> __device__ R swap_lanes(R x, int distance) { return __shfl_xor_sync(ALL_LANES, x, distance); }
template <typename R> __device__ Complex<R> swap_lanes(Complex<R> x, int distance) {
    return {swap_lanes(x.re, distance), swap_lanes(x.im, distance)};
}

// Adds over each aligned group of `group` threads, keeping its `lanes` columns apart. The whole warp must call it.
template <typename T> __device__ T group_sum(T x, int group, int lanes) {
    for (int distance = min(group, WARP) / 2; distance >= lanes; distance /= 2) x = x + swap_lanes(x, distance);
    return x;
}

// A thread's place when groups of `group` threads take the rows in turn.
struct Place {
    int column, lane_in_row, lanes_in_row;
    long long first_row, row_stride, block_row;
    bool in_width;

    __device__ Place(int width, int lanes, int group) {
        column = blockIdx.y * lanes + threadIdx.x % lanes;
        in_width = column < width;
        lane_in_row = threadIdx.x % group / lanes;
        lanes_in_row = group / lanes;
        block_row = (long long)blockIdx.x * (BLOCK / group);
        first_row = block_row + threadIdx.x / group;
        row_stride = (long long)gridDim.x * (BLOCK / group);
    }

    // A coefficient is `factor` times this column's entry of `values`, or just `factor` where that is null.
    template <typename T> __device__ Real<T> coefficient(const double* values, double factor) const {
        return !in_width ? 0 : values ? factor * values[column] : factor;
    }
};

// a x, without reading x where a is zero: a zero coefficient masks NaN.
template <typename T> __device__ T scaled(Real<T> a, const T& x) { return a != 0 ? times(a, x) : T{}; }

// Stores y[i] = update + b y[i], and returns its term of <partner, y>, or of |y|^2 where partner is null.
template <typename T> __device__ double finish(T update, Real<T> b, T* y, const T* partner, long long i) {
    const T result = update + scaled(b, y[i]);
    y[i] = result;
    return inner(partner ? partner[i] : result, result);
}

// Stores the block's sum for each column in sums[column][blockIdx.x]. The whole block must call it.
inline __device__ void store_sum(double sum, const Place& place, int lanes, double* sums) {
    __shared__ double shared[BLOCK];
    shared[threadIdx.x] = group_sum(sum, WARP, lanes);
    __syncthreads();
    if (threadIdx.x < lanes && place.in_width) {
        double total = 0;
        for (int i = threadIdx.x; i < BLOCK; i += max(lanes, WARP)) total += shared[i];
        sums[(long long)place.column * gridDim.x + blockIdx.x] = total;
    }
    __syncthreads();
}

// The last i below `count` with sorted[i] <= value.
template <typename I> __device__ long long last_at_most(const I* sorted, long long count, long long value) {
    long long low = 0;
    while (count - low > 1) {
        const long long middle = (low + count) / 2;
        if (sorted[middle] <= value) low = middle; else count = middle;
    }
    return low;
}

// For kernels with one thread an item.
inline __device__ long long first_item() { return (long long)blockIdx.x * BLOCK + threadIdx.x; }
inline __device__ long long item_stride() { return (long long)gridDim.x * BLOCK; }

// One thread's share of the entries [start, end) of a CSR matrix, times a column of x.
template <typename V, typename T, typename I>
__device__ T entry_sum(const Place& at, int width, long long start, long long end, const I* __restrict__ columns,
                       const V* __restrict__ values, bool conjugate, const T* x) {
    T total{};
    for (long long k = start + at.lane_in_row; k < end; k += at.lanes_in_row)
        total = total + times(conjugate_if(conjugate, values[k]), x[(long long)columns[k] * width + at.column]);
    return total;
}

// What all kernels share: real and complex arithmetic, the layout of threads, and sums in a fixed order.
//
// A vector is (rows, width) in C order, with a column for each right-hand side. A block covers `lanes` columns, a power
// of two, and blockIdx.y picks which. A kernel leaves one partial sum a block and column; a later kernel adds them.
// So nothing depends on the order in which blocks run, and no fence is needed.
//
// Memory is slow to answer, so an inner loop issues the loads for several entries before it uses any.

constexpr int BLOCK = 256;  // Threads, of which a product by rows may have twice as many.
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
        column = width == 1 ? 0 : blockIdx.y * lanes + threadIdx.x % lanes;
        in_width = column < width;
        lane_in_row = threadIdx.x % group / lanes;
        lanes_in_row = group / lanes;
        block_row = (long long)blockIdx.x * (blockDim.x / group);
        first_row = block_row + threadIdx.x / group;
        row_stride = (long long)gridDim.x * (blockDim.x / group);
    }

    // A coefficient is `factor` times this column's entry of `values`, or just `factor` where that is null.
    template <typename T> __device__ Real<T> coefficient(const double* values, double factor) const {
        return !in_width ? 0 : values ? factor * values[column] : factor;
    }
};

struct Coefficients { const double* a_values; double a_factor; const double* b_values; double b_factor; };

// a x, without reading x where a is zero: a zero coefficient masks NaN.
template <typename T> __device__ T scaled(Real<T> a, const T& x) { return a != 0 ? times(a, x) : T{}; }

template <typename T> __device__ T read_if(bool wanted, const T* place) { return wanted ? *place : T{}; }

// Reads what is needed only once, so that it does not push x out of the caches. Where it is not wanted, it stays as it
// was. Given a branch, the compiler would wait there for each load, so the condition is part of the instruction.
#define STREAM_IF(condition, load) "{ .reg .pred p; setp.ne.u32 p, " condition ", 0; @p ld.global.cs." load "; }"
inline __device__ void stream(int wanted, const void* place, double& first, double& second) {
    asm(STREAM_IF("%3", "v2.f64 {%0, %1}, [%2]") : "+d"(first), "+d"(second) : "l"(place), "r"(wanted));
}
inline __device__ void stream(int wanted, const void* place, float& first, float& second) {
    asm(STREAM_IF("%3", "v2.f32 {%0, %1}, [%2]") : "+f"(first), "+f"(second) : "l"(place), "r"(wanted));
}
inline __device__ void stream(int wanted, const void* place, Complex<float>& first, Complex<float>& second) {
    asm(STREAM_IF("%5", "v4.f32 {%0, %1, %2, %3}, [%4]")
        : "+f"(first.re), "+f"(first.im), "+f"(second.re), "+f"(second.im) : "l"(place), "r"(wanted));
}
inline __device__ void stream(int wanted, const void* place, Complex<double>& first, Complex<double>& second) {
    stream(wanted, place, first.re, first.im);
    stream(wanted, (const Complex<double>*)place + 1, second.re, second.im);
}
template <typename R> __device__ void stream(int wanted, const Complex<R>* place, Complex<R>& value) {
    stream(wanted, place, value.re, value.im);
}
#define STREAM_ONE(Stored, Read, type, constraint)                                                          \
    inline __device__ void stream(int wanted, const Stored* place, Read& value) {                           \
        asm(STREAM_IF("%2", type " %0, [%1]") : constraint(value) : "l"(place), "r"(wanted));            \
    }
STREAM_ONE(double, double, "f64", "+d")
STREAM_ONE(float, float, "f32", "+f")
STREAM_ONE(long long, long long, "s64", "+l")
STREAM_ONE(int, int, "s32", "+r")
STREAM_ONE(unsigned, unsigned, "u32", "+r")
STREAM_ONE(unsigned short, unsigned, "u16", "+r")

// Stores y[i], and returns its term of <partner, y>, or of |y|^2 where partner is null.
template <typename T> __device__ double store_entry(T result, T* y, const T* partner, long long i) {
    y[i] = result;
    return inner(partner ? partner[i] : result, result);
}

// The same for y[i] = update + b y[i].
template <typename T> __device__ double finish(T update, Real<T> b, T* y, const T* partner, long long i) {
    return store_entry(update + scaled(b, y[i]), y, partner, i);
}

// Calls use(i, load(row, i)) for each entry i of a vector that falls to this thread.
template <typename T, typename Load, typename Use>
__device__ void for_each_entry(const Place& at, int width, long long rows, Load load, Use use) {
    constexpr int AT_ONCE = sizeof(T) > 8 ? 2 : sizeof(load(0, 0)) > 16 ? 3 : 4;
    const int stride = at.row_stride;
    const long long step = (long long)stride * width;
    long long row = at.in_width ? at.first_row : rows, i = row * width + at.column;
#pragma unroll 1
    for (; row + (AT_ONCE - 1) * stride < rows; row += AT_ONCE * stride, i += AT_ONCE * step) {
        decltype(load(0, 0)) loaded[AT_ONCE];
#pragma unroll
        for (int j = 0; j < AT_ONCE; ++j) loaded[j] = load(row + j * stride, i + j * step);
#pragma unroll
        for (int j = 0; j < AT_ONCE; ++j) use(i + j * step, loaded[j]);
    }
#pragma unroll 1
    for (; row < rows; row += stride, i += step) use(i, load(row, i));
}

// Stores the block's sum for each column in sums[column][blockIdx.x]. The whole block must call it.
inline __device__ void store_sum(double sum, const Place& place, int lanes, double* sums) {
    __shared__ double shared[2 * BLOCK];
    shared[threadIdx.x] = group_sum(sum, WARP, lanes);
    __syncthreads();
    if (threadIdx.x < lanes && place.in_width) {
        double total = 0;
        for (int i = threadIdx.x; i < blockDim.x; i += max(lanes, WARP)) total += shared[i];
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

// For sums in integers, which are scaled so that the largest possible one has this many bits.
constexpr int FRACTION_BITS = 61;
inline __device__ int exponent_above(unsigned long long bits) { return int(bits >> 52) - 1022; }

// For kernels with one thread an item.
inline __device__ long long first_item() { return (long long)blockIdx.x * BLOCK + threadIdx.x; }
inline __device__ long long item_stride() { return (long long)gridDim.x * BLOCK; }

// A matrix's entries are read in words of COUNT.
template <typename V, typename I> struct CsrEntries {
    static constexpr int COUNT = 1;
    struct Word { V values[COUNT]; I column; };
    const I* columns;
    const V* values;

    __device__ void read(bool wanted, I k, Word& word) const {
        stream(wanted, columns + k, word.column);
        stream(wanted, values + k, word.values[0]);
    }
    __device__ I column(const Word& word, int) const { return word.column; }
};

// One thread's share of `length` words from `start` on, times the column of x that starts at `x`.
template <int BYTES_IN_FLIGHT, typename Entries, typename T, typename I>
__device__ T entry_sum(const Place& at, int width, const Entries& entries, I start, int length, bool conjugate, const T* x) {
    constexpr int COUNT = Entries::COUNT, AT_ONCE = BYTES_IN_FLIGHT / COUNT / (sizeof(T) > 8 ? 16 : 8);
    T total{};
#pragma unroll 1
    for (int k = at.lane_in_row; k < length; k += AT_ONCE * at.lanes_in_row) {
        typename Entries::Word words[AT_ONCE] = {};
        T operands[AT_ONCE][COUNT];
#pragma unroll
        for (int j = 0; j < AT_ONCE; ++j)
            entries.read(k + j * at.lanes_in_row < length, start + k + j * at.lanes_in_row, words[j]);
#pragma unroll
        for (int j = 0; j < AT_ONCE; ++j)
#pragma unroll
            for (int entry = 0; entry < COUNT; ++entry)
                operands[j][entry] = read_if(k + j * at.lanes_in_row < length, x + (long long)entries.column(words[j], entry) * width);
#pragma unroll
        for (int j = 0; j < AT_ONCE; ++j)
#pragma unroll
            for (int entry = 0; entry < COUNT; ++entry)
                total = total + times(conjugate_if(conjugate, words[j].values[entry]), operands[j][entry]);
    }
    return total;
}

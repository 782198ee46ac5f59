// The transposed product without a stored transpose. Floating-point atomics would round differently from run to run,
// so terms are added as 64-bit integers, scaled so that the largest possible sum just fits.

constexpr int RUN = 16;  // Entries that a thread takes after one search for its row.

inline __device__ double magnitude(double x) { return fabs(x); }
template <typename R> __device__ double magnitude(Complex<R> x) { return fabs(double(x.re)) + fabs(double(x.im)); }

// Non-negative doubles, and NaN above them, are ordered as their bits are.
template <typename T> __device__ unsigned long long magnitude_bits(T x) { return __double_as_longlong(magnitude(x)) & ~0ull >> 1; }

inline __device__ void add_term(unsigned long long* total, double term, int shift) {
    atomicAdd(total, (unsigned long long)__double2ll_rn(ldexp(term, shift)));
}
template <typename R> __device__ void add_term(unsigned long long* total, Complex<R> term, int shift) {
    add_term(total, term.re, shift);
    add_term(total + 1, term.im, shift);
}

template <typename R> __device__ void read_total(const unsigned long long* total, double unit, R& result) {
    result = double((long long)*total) * unit;
}
template <typename R> __device__ void read_total(const unsigned long long* total, double unit, Complex<R>& result) {
    read_total(total, unit, result.re);
    read_total(total + 1, unit, result.im);
}

// The largest magnitude in each column of a CSR matrix. Moves sizeof(V) + sizeof(I) an entry.
template <typename V, typename I>
__global__ void column_peaks(long long entries, const I* columns, const V* values, unsigned long long* peaks) {
    for (long long k = first_item(); k < entries; k += item_stride()) atomicMax(peaks + columns[k], magnitude_bits(values[k]));
}

// Writes 8 bytes an item.
template <typename U>
__global__ void clear(long long count, U* items) {
    for (long long i = first_item(); i < count; i += item_stride()) items[i] = 0;
}

// The largest magnitude in each column of x. Moves sizeof(T) an entry.
template <typename T>
__global__ void vector_peaks(int width, int lanes, long long rows, const T* x, unsigned long long* peaks) {
    const Place at(width, lanes, lanes);
    unsigned long long peak = 0;
    for_each_entry<T>(
        at, width, rows, [&](long long, long long i) { return x[i]; },
        [&](long long, T entry) { peak = max(peak, magnitude_bits(entry)); });
    for (int distance = WARP / 2; distance >= lanes; distance /= 2) peak = max(peak, swap_lanes(peak, distance));
    if (at.in_width && threadIdx.x % WARP < lanes) atomicMax(peaks + at.column, peak);
}

// Adds A.T x into `totals`. 2^exponents[j] bounds the absolute sum of column j. Threads share out entries, not rows, so
// a long row stalls nothing. Moves sizeof(V) + sizeof(I) an entry, with an 8-byte atomic for each real term.
template <typename V, typename T, typename I>
__global__ void scatter_terms(int width, int lanes, int group, long long rows, const I* pointers, const I* columns,
                              const V* values, bool conjugate, const int* exponents, const T* x,
                              const unsigned long long* peaks, unsigned long long* totals, const double* a_values,
                              double a_factor) {
    constexpr int AT_ONCE = sizeof(T) == sizeof(Real<T>) && sizeof(I) == 4 ? 4 : 2;  // More would spill registers.
    const Place at(width, lanes, group);
    if (at.coefficient<T>(a_values, a_factor) == 0) return;
    const int shift = FRACTION_BITS - exponent_above(peaks[at.column]);
    const long long entries = pointers[rows], span = RUN * at.lanes_in_row;
    for (long long start = at.first_row * span; start < entries; start += at.row_stride * span) {
        long long row = last_at_most(pointers, rows, start);
        const long long end = min(start + span, entries);
#pragma unroll 1
        for (long long first = start + at.lane_in_row; first < end; first += AT_ONCE * at.lanes_in_row) {
            typename CsrEntries<V, I>::Word words[AT_ONCE] = {};
            int scales[AT_ONCE];
#pragma unroll
            for (int j = 0; j < AT_ONCE; ++j) {
                const long long k = first + j * at.lanes_in_row;
                CsrEntries<V, I>{columns, values}.read(k < end, k, words[j]);
            }
#pragma unroll
            for (int j = 0; j < AT_ONCE; ++j) scales[j] = exponents[words[j].column];
#pragma unroll
            for (int j = 0; j < AT_ONCE; ++j) {
                const long long k = first + j * at.lanes_in_row;
                if (k >= end) break;
                while (pointers[row + 1] <= k) ++row;
                const T term = times(conjugate_if(conjugate, words[j].values[0]), x[row * width + at.column]);
                const long long i = (long long)words[j].column * width + at.column;
                add_term(totals + i * (sizeof(T) / sizeof(Real<T>)), term, shift - scales[j]);
            }
        }
    }
}

// y = a totals + b y, summing <partner, y>. Moves 8 for each real total, 4 a row, and 2 sizeof(T).
template <typename T>
__global__ void collect_terms(int width, int lanes, long long rows, const int* exponents, const unsigned long long* peaks,
                              const unsigned long long* totals, T* y, const T* partner, const double* a_values,
                              double a_factor, const double* b_values, double b_factor, double* sums) {
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride) {
        const long long i = row * width + at.column;
        const unsigned long long peak = peaks[at.column];
        // Integers cannot carry NaN or infinity, so those come back in through the peak.
        const double one = 1 + 0 * __longlong_as_double(peak);
        T total;
        read_total(totals + i * (sizeof(T) / sizeof(Real<T>)), ldexp(one, exponents[row] + exponent_above(peak) - FRACTION_BITS), total);
        sum += finish(scaled(a, total), b, y, partner, i);
    }
    store_sum(sum, at, lanes, sums);
}

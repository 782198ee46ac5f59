// Fused vector updates. Vectors may alias, so no pointer is __restrict__. Bytes are for one entry, of s = sizeof(T).

// Sums <x, y>. Moves 2 s.
template <typename T>
__global__ void dot(int width, int lanes, long long rows, const T* x, const T* y, double* sums) {
    struct Entries { T x, y; };
    const Place at(width, lanes, lanes);
    double sum = 0;
    for_each_entry<T>(
        at, width, rows, [&](long long, long long i) { return Entries{x[i], y[i]}; },
        [&](long long, Entries old) { sum += inner(old.x, old.y); });
    store_sum(sum, at, lanes, sums);
}

// x, y = y, x. Moves 4 s.
template <typename T>
__global__ void exchange(int width, int lanes, long long rows, T* x, T* y) {
    struct Entries { T x, y; };
    for_each_entry<T>(
        Place(width, lanes, lanes), width, rows, [&](long long, long long i) { return Entries{x[i], y[i]}; },
        [&](long long i, Entries old) { x[i] = old.y, y[i] = old.x; });
}

// y = a x + b y, summing <partner, y>. Moves 3 s, and s more with a partner.
template <typename T>
__global__ void axpby(int width, int lanes, long long rows, const T* x, T* y, const T* partner,
                      const double* a_values, double a_factor, const double* b_values, double b_factor, double* sums) {
    struct Entries { T x, y, partner; };
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    const bool apart = partner && partner != y;
    double sum = 0;
    for_each_entry<T>(
        at, width, rows,
        [&](long long, long long i) { return Entries{read_if(a != 0, x + i), read_if(b != 0, y + i), read_if(apart, partner + i)}; },
        [&](long long i, Entries old) {
            const T result = y[i] = times(a, old.x) + times(b, old.y);
            sum += inner(apart ? old.partner : result, result);
        });
    store_sum(sum, at, lanes, sums);
}

// y = a diag(entries) x + b y, summing <partner, y>. Moves as axpby does, and sizeof(V) a row.
template <typename V, typename T>
__global__ void diagonal(int width, int lanes, long long rows, const V* entries, bool conjugate, const T* x, T* y,
                         const T* partner, const double* a_values, double a_factor, const double* b_values,
                         double b_factor, double* sums) {
    struct Entries { V factor; T x, y; };
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for_each_entry<T>(
        at, width, rows,
        [&](long long row, long long i) { return Entries{read_if(a != 0, entries + row), read_if(a != 0, x + i), read_if(b != 0, y + i)}; },
        [&](long long i, Entries old) {
            sum += store_entry(times(a, times(conjugate_if(conjugate, old.factor), old.x)) + times(b, old.y), y, partner, i);
        });
    store_sum(sum, at, lanes, sums);
}

// x += alpha p and p = a z + b p, summing |x|^2. Moves 5 s.
template <typename T>
__global__ void advance(int width, int lanes, long long rows, T* x, const T* z, T* p, const double* alpha_values,
                        double alpha_factor, const double* a_values, double a_factor, const double* b_values,
                        double b_factor, double* sums) {
    struct Entries { T x, z, p; };
    const Place at(width, lanes, lanes);
    const auto alpha = at.coefficient<T>(alpha_values, alpha_factor);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for_each_entry<T>(
        at, width, rows, [&](long long, long long i) { return Entries{x[i], read_if(a != 0, z + i), p[i]}; },
        [&](long long i, Entries old) {
            sum += store_entry<T>(scaled(alpha, old.p) + old.x, x, nullptr, i);
            p[i] = times(a, old.z) + scaled(b, old.p);
        });
    store_sum(sum, at, lanes, sums);
}

// y += alpha step, returning the thread's share of |y|^2.
template <typename T> __device__ double add_multiple(const Place& at, int width, long long rows, Real<T> alpha, const T* step, T* y) {
    struct Entries { T step, y; };
    double sum = 0;
    for_each_entry<T>(
        at, width, rows, [&](long long, long long i) { return Entries{read_if(alpha != 0, step + i), y[i]}; },
        [&](long long i, Entries old) { sum += store_entry<T>(times(alpha, old.step) + old.y, y, nullptr, i); });
    return sum;
}

// x += alpha p and then r -= alpha q, summing |x|^2 and |r|^2. Moves 3 s for each of the two.
// p may be r: the thread that reads an entry of p is the one that later writes it.
template <typename T>
__global__ void descend(int width, int lanes, long long x_rows, const T* p, T* x, long long r_rows, const T* q, T* r,
                        const double* alpha_values, double alpha_factor, double* x_sums, double* r_sums) {
    const Place at(width, lanes, lanes);
    const auto alpha = at.coefficient<T>(alpha_values, alpha_factor);
    const double x_sum = add_multiple(at, width, x_rows, alpha, p, x), r_sum = add_multiple(at, width, r_rows, -alpha, q, r);
    store_sum(x_sum, at, lanes, x_sums);
    store_sum(r_sum, at, lanes, r_sums);
}

inline __device__ double greater(double x, double y) { return x > y || x != x ? x : y; }
template <typename R> __device__ double largest_part(R x) { return fabs(double(x)); }
template <typename R> __device__ double largest_part(Complex<R> x) { return greater(largest_part(x.re), largest_part(x.im)); }

// Leaves each block's largest real or imaginary part in magnitude, or NaN, in peaks[column][block]. Moves s.
template <typename T>
__global__ void peak(int width, int lanes, long long rows, const T* x, double* peaks) {
    __shared__ double shared[BLOCK];
    const Place at(width, lanes, lanes);
    double largest = 0;
    for_each_entry<T>(
        at, width, rows, [&](long long, long long i) { return x[i]; },
        [&](long long, T entry) { largest = greater(largest, largest_part(entry)); });
    shared[threadIdx.x] = largest;
    __syncthreads();
    if (threadIdx.x >= lanes || !at.in_width) return;
    for (int i = threadIdx.x + lanes; i < BLOCK; i += lanes) largest = greater(largest, shared[i]);
    peaks[(long long)at.column * gridDim.x + blockIdx.x] = largest;
}

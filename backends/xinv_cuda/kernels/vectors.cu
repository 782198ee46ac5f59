// Fused vector updates. Vectors may alias, so no pointer is __restrict__. Bytes are for one entry, of s = sizeof(T).

// Sums <x, y>. Moves 2 s.
template <typename T>
__global__ void dot(int width, int lanes, long long rows, const T* x, const T* y, double* sums) {
    const Place at(width, lanes, lanes);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride)
        sum += inner(x[row * width + at.column], y[row * width + at.column]);
    store_sum(sum, at, lanes, sums);
}

// y = a x + b y, summing <partner, y>. Moves 3 s, and s more with a partner.
template <typename T>
__global__ void axpby(int width, int lanes, long long rows, const T* x, T* y, const T* partner,
                      const double* a_values, double a_factor, const double* b_values, double b_factor, double* sums) {
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride) {
        const long long i = row * width + at.column;
        sum += finish(scaled(a, x[i]), b, y, partner, i);
    }
    store_sum(sum, at, lanes, sums);
}

// y = a diag(entries) x + b y, summing <partner, y>. Moves as axpby does, and sizeof(V) a row.
template <typename V, typename T>
__global__ void diagonal(int width, int lanes, long long rows, const V* entries, bool conjugate, const T* x, T* y,
                         const T* partner, const double* a_values, double a_factor, const double* b_values,
                         double b_factor, double* sums) {
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride) {
        const long long i = row * width + at.column;
        sum += finish(scaled(a, times(conjugate_if(conjugate, entries[row]), x[i])), b, y, partner, i);
    }
    store_sum(sum, at, lanes, sums);
}

// x += alpha p and p = a z + b p, summing |x|^2. Moves 5 s.
template <typename T>
__global__ void advance(int width, int lanes, long long rows, T* x, const T* z, T* p, const double* alpha_values,
                        double alpha_factor, const double* a_values, double a_factor, const double* b_values,
                        double b_factor, double* sums) {
    const Place at(width, lanes, lanes);
    const auto alpha = at.coefficient<T>(alpha_values, alpha_factor);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride) {
        const long long i = row * width + at.column;
        const T direction = p[i];
        sum += finish<T>(scaled(alpha, direction), 1, x, nullptr, i);
        p[i] = scaled(a, z[i]) + scaled(b, direction);
    }
    store_sum(sum, at, lanes, sums);
}

// x += alpha p and then r -= alpha q, summing |x|^2 and |r|^2. Moves 3 s for each of the two.
// p may be r: the thread that reads an entry of p is the one that later writes it.
template <typename T>
__global__ void descend(int width, int lanes, long long x_rows, const T* p, T* x, long long r_rows, const T* q, T* r,
                        const double* alpha_values, double alpha_factor, double* x_sums, double* r_sums) {
    const Place at(width, lanes, lanes);
    const auto alpha = at.coefficient<T>(alpha_values, alpha_factor);
    double x_sum = 0, r_sum = 0;
    for (long long row = at.first_row; at.in_width && row < max(x_rows, r_rows); row += at.row_stride) {
        const long long i = row * width + at.column;
        if (row < x_rows) x_sum += finish<T>(scaled(alpha, p[i]), 1, x, nullptr, i);
        if (row < r_rows) r_sum += finish<T>(scaled(-alpha, q[i]), 1, r, nullptr, i);
    }
    store_sum(x_sum, at, lanes, x_sums);
    store_sum(r_sum, at, lanes, r_sums);
}

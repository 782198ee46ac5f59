// The product with a small dense matrix, which unlike one of cuBLAS can be part of a graph.

// y = a A x + b y for one right-hand side, summing <partner, y>, with a warp a row. Moves sizeof(T) an entry.
template <typename T>
__global__ void dense_product(int width, int lanes, int group, long long rows, long long columns, const T* matrix,
                              bool conjugate, const T* x, T* y, const T* partner, const double* a_values, double a_factor,
                              const double* b_values, double b_factor, double* sums) {
    const Place at(width, lanes, group);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; row < rows; row += at.row_stride) {
        T total{};
#pragma unroll 4
        for (long long k = at.lane_in_row; a != 0 && k < columns; k += WARP)
            total = total + times(conjugate_if(conjugate, matrix[row * columns + k]), x[k]);
        total = group_sum(total, WARP, 1);
        if (at.lane_in_row == 0) sum += finish(scaled(a, total), b, y, partner, row);
    }
    store_sum(sum, at, lanes, sums);
}

// Products with a CSR matrix. A group of threads takes a row: some lanes for its entries, times `lanes` for the columns
// of x, which all use each entry as it is read. Rows longer than `longest` are cut into pieces and summed beforehand.

// Sums each piece [bounds[2 p], bounds[2 p + 1]) of the long rows. Moves sizeof(V) + sizeof(I) an entry, and gathers x.
template <typename V, typename T, typename I>
__global__ void long_row_pieces(int width, int lanes, int group, long long pieces, const long long* bounds,
                                const I* columns, const V* values, bool conjugate, const T* x, T* piece_sums,
                                const double* a_values, double a_factor) {
    const Place at(width, lanes, group);
    const bool wanted = at.coefficient<T>(a_values, a_factor) != 0;
    // The loop's bound is the block's, so that whole warps reach the shuffles.
    for (long long turn = 0; at.block_row + turn < pieces; turn += at.row_stride) {
        const long long piece = at.first_row + turn;
        const bool mine = wanted && piece < pieces;
        T total{};
        if (mine) total = entry_sum(at, width, bounds[2 * piece], bounds[2 * piece + 1], columns, values, conjugate, x);
        total = group_sum(total, group, lanes);
        if (mine && at.lane_in_row == 0) piece_sums[piece * width + at.column] = total;
    }
}

// y = a A x + b y, summing <partner, y>. Moves sizeof(V) + sizeof(I) an entry and sizeof(I) + 2 sizeof(T) a row, and
// gathers x. Where a is zero, as after the last step, it does not read the matrix.
template <typename V, typename T, typename I>
__global__ void csr_product(int width, int lanes, int group, long long rows, const I* pointers, const I* columns,
                            const V* values, bool conjugate, long long longest, long long long_count,
                            const long long* long_rows, const long long* first_pieces, const T* piece_sums, const T* x,
                            T* y, const T* partner, const double* a_values, double a_factor, const double* b_values,
                            double b_factor, double* sums) {
    const Place at(width, lanes, group);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long turn = 0; at.block_row + turn < rows; turn += at.row_stride) {
        const long long row = at.first_row + turn;
        const bool mine = at.in_width && row < rows;
        T total{};
        if (mine && a != 0) {
            const long long start = pointers[row], end = pointers[row + 1];
            if (end - start <= longest) {
                total = entry_sum(at, width, start, end, columns, values, conjugate, x);
            } else {
                const long long* range = first_pieces + last_at_most(long_rows, long_count, row);
                for (long long piece = range[0] + at.lane_in_row; piece < range[1]; piece += at.lanes_in_row)
                    total = total + piece_sums[piece * width + at.column];
            }
        }
        total = group_sum(total, group, lanes);
        if (mine && at.lane_in_row == 0) sum += finish(scaled(a, total), b, y, partner, row * width + at.column);
    }
    store_sum(sum, at, lanes, sums);
}

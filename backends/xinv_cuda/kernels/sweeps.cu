// Sweeps over the rows of a matrix. The rows of one level do not depend on each other.

// For each row i of the levels [first_level, last_level), takes step = weight (b[i] - row z), and then either sets
// z[i] = step, or, if it projects, adds step times the conjugate row to z. Several levels need a grid of one block.
// Moves sizeof(V) + sizeof(I) an entry, twice if it projects, and 2 sizeof(I) + sizeof(V) + 2 sizeof(T) a row.
template <typename V, typename T, typename I>
__global__ void sweep_levels(int width, int lanes, int group, long long first_level, long long last_level,
                             const long long* levels, const I* order, const I* pointers, const I* columns,
                             const V* values, const V* weights, bool projects, const T* b, T* z) {
    const Place at(width, lanes, group);
    for (long long level = first_level; level < last_level; ++level) {
        const long long end = levels[level + 1];
        for (long long turn = levels[level]; at.block_row + turn < end; turn += at.row_stride) {
            const long long place = at.first_row + turn;
            const bool mine = at.in_width && place < end;
            T total{};
            if (mine)
                total = entry_sum<16>(at, width, CsrEntries<V, I>{columns, values}, pointers[place],
                                      pointers[place + 1] - pointers[place], false, z + at.column);
            total = group_sum(total, group, lanes);
            if (mine) {
                const long long i = (long long)order[place] * width + at.column;
                const T step = times(weights[place], b[i] + times(Real<T>(-1), total));
                if (!projects && at.lane_in_row == 0) z[i] = step;
                for (long long k = (long long)pointers[place] + at.lane_in_row; projects && k < pointers[place + 1]; k += at.lanes_in_row) {
                    T& entry = z[(long long)columns[k] * width + at.column];
                    entry = entry + times(conjugate_if(true, values[k]), step);
                }
            }
        }
        __syncthreads();
    }
}

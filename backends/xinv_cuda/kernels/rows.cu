// Products with a matrix that is stored row by row.
//
// A segment is a row, or a piece of a long one. A block takes a chunk of consecutive segments, so that it gathers from a
// small part of x, and all chunks hold the same work. A group of threads takes a segment: some lanes for its entries,
// times `lanes` for the columns of x, which all use each entry as it is read.

constexpr int SEGMENT_WORK = 2;  // In entries, as in segments.py.

// The segments [first, last), and the lanes for each. Packed columns count from `origin`, in `index_bytes` bytes.
template <typename I> struct alignas(16) Chunk { I first, last, origin; short lanes, index_bytes; };

// Two entries a word, so that one load of 16 bytes brings both values. A segment of n entries has (n + 1) / 2 words, and
// word k has its entries k and k + (n + 1) / 2, so that neighbouring lanes gather from neighbouring columns.
template <typename V, typename I> struct PackedEntries {
    static constexpr int COUNT = 2;
    struct Word { V values[COUNT]; unsigned low, high; };
    const unsigned* low;
    const unsigned short* high;
    const V* values;
    I origin;
    bool has_high;

    __device__ void read(bool wanted, I k, Word& word) const {
        stream(wanted, low + k, word.low);
        stream(wanted && has_high, high + k, word.high);
        stream(wanted, (const V(*)[COUNT])values + k, word.values[0], word.values[1]);
    }
    __device__ I column(const Word& word, int entry) const {
        return origin + __byte_perm(word.low, word.high, entry ? 0x6532 : 0x6410);
    }
};

// The first segment that starts at or after a share of the work.
template <typename I> __device__ I segment_at(const I* pointers, long long segments, int per_word, unsigned share) {
    const long long work = ((long long)pointers[segments] * per_word + SEGMENT_WORK * segments) * share / gridDim.x;
    long long low = 0;
    while (low < segments) {
        const long long middle = (low + segments) / 2;
        if ((long long)pointers[middle] * per_word + SEGMENT_WORK * middle < work) low = middle + 1; else segments = middle;
    }
    return low;
}

// Describes the block's chunk, for a product with so many threads a block. `pointers` count words. For packing, `starts`
// and `lengths` place each segment in `columns`, of which it then reads sizeof(I) an entry.
template <typename I>
__global__ void plan_chunks(int threads, long long segments, const I* pointers, const I* starts, const I* lengths,
                            const I* columns, I* chunks) {
    __shared__ unsigned long long longest, lowest, highest;
    __shared__ I bounds[2];
    const int per_word = columns ? 2 : 1;
    if (threadIdx.x < 2) bounds[threadIdx.x] = segment_at(pointers, segments, per_word, blockIdx.x + threadIdx.x);
    if (threadIdx.x == 0) longest = highest = 0, lowest = ~0ull;
    __syncthreads();
    const long long first = bounds[0], last = bounds[1], count = last - first;
    unsigned long long length = 0, low = ~0ull, high = 0;
#pragma unroll 4
    for (long long s = first + threadIdx.x; s < last; s += BLOCK) length = max(length, 0ull + pointers[s + 1] - pointers[s]);
    if (length) atomicMax(&longest, length * per_word);
    __syncthreads();

    // A lane takes up to eight entries of a typical segment in one turn. More lanes share them if the longest segment
    // would hold the block up, or the chunk has too few to go round.
    const long long entries = ((long long)pointers[last] - pointers[first]) * per_word;
    int lanes = entries > 4 * count ? 2 : 1;
    while (lanes < WARP && (entries > 8 * lanes * count || threads * longest > 16 * lanes * lanes * count)) lanes *= 2;

    for (long long s = first + threadIdx.x / lanes; columns && s < last; s += BLOCK / lanes)
#pragma unroll 4
        for (int k = threadIdx.x % lanes; k < lengths[s]; k += lanes) {
            const unsigned long long column = columns[starts[s] + k];
            low = min(low, column), high = max(high, column);
        }
    if (low <= high) atomicMin(&lowest, low), atomicMax(&highest, high);
    __syncthreads();
    if (threadIdx.x == 0) {
        const unsigned long long origin = min(lowest, highest), span = highest - origin;
        const short index_bytes = span >> 24 ? 4 : span >> 16 ? 3 : 2;
        ((Chunk<I>*)chunks)[blockIdx.x] = {I(first), I(last), I(origin), short(lanes), index_bytes};
    }
}

// Packs the block's chunk. A segment of odd length ends in a zero, at a column that it has anyway.
// Moves 2 sizeof(V) + sizeof(I) + 3 an entry.
template <typename V, typename I>
__global__ void pack_entries(const I* chunks, const I* pointers, const I* starts, const I* lengths, const I* columns,
                             const V* values, unsigned* low, unsigned short* high, V* packed) {
    const Chunk<I> chunk = ((const Chunk<I>*)chunks)[blockIdx.x];
    for (long long s = chunk.first + threadIdx.x / chunk.lanes; s < chunk.last; s += BLOCK / chunk.lanes) {
        const int length = lengths[s], words = (length + 1) / 2;
        for (int k = threadIdx.x % chunk.lanes; k < words; k += chunk.lanes) {
            const bool paired = k + words < length;
            const long long one = starts[s] + k, other = paired ? one + words : one, word = pointers[s] + k;
            const unsigned first = columns[one] - chunk.origin, second = columns[other] - chunk.origin;
            low[word] = (first & 0xffff) | second << 16;
            if (high) high[word] = first >> 16 | second >> 16 << 8;
            packed[2 * word] = values[one];
            packed[2 * word + 1] = paired ? values[other] : V{};
        }
    }
}

// Where a product's result goes. Segment s gives row targets[s], or row s without targets. A negative target is ~p, for
// piece p of the long rows.
template <typename T, typename I> struct Output {
    const I* targets;
    T *piece_sums, *y;
    const T* partner;
    double* sums;
};

template <typename I> struct Segment { I start, end, target; };

template <int BYTES_IN_FLIGHT, typename Entries, typename T, typename I>
__device__ void multiply_chunk(int width, int lanes, const Chunk<I>& chunk, const I* pointers, const Entries& entries,
                               bool conjugate, const T* x, Coefficients coefficients, const Output<T, I>& out) {
    const int group = min(chunk.lanes * lanes, max(WARP, lanes)), groups = blockDim.x / group;
    const Place at(width, lanes, group);
    const auto a = at.coefficient<T>(coefficients.a_values, coefficients.a_factor);
    const auto b = at.coefficient<T>(coefficients.b_values, coefficients.b_factor);
    const int count = at.in_width ? chunk.last - chunk.first : 0;
    const auto segment = [&](int place) {
        const I s = chunk.first + place;
        return place < count ? Segment<I>{pointers[s], pointers[s + 1], out.targets ? out.targets[s] : s} : Segment<I>{};
    };
    x += at.column;
    double sum = 0;
    Segment<I> next = segment(threadIdx.x / group);
    // The loop's bound is the block's, so that whole warps reach the shuffles.
    for (int turn = 0; turn < int(chunk.last - chunk.first); turn += groups) {
        const int place = turn + threadIdx.x / group;
        const Segment<I> mine = next;
        next = segment(place + groups);
        const bool stores = place < count && at.lane_in_row == 0, whole = mine.target >= 0;
        const long long i = (long long)(whole ? mine.target : ~mine.target) * width + at.column;
        const T old = read_if(stores && whole && b != 0, out.y + i);
        T total = entry_sum<BYTES_IN_FLIGHT>(at, width, entries, mine.start, a != 0 ? mine.end - mine.start : 0, conjugate, x);
        total = group_sum(total, group, lanes);
        if (stores && whole) sum += store_entry(times(a, total) + times(b, old), out.y, out.partner, i);
        if (stores && !whole) out.piece_sums[i] = total;
    }
    store_sum(sum, at, lanes, out.sums);
}

// y = a A x + b y, summing <partner, y>, for CSR arrays. Moves sizeof(V) + sizeof(I) an entry and sizeof(I) + 2 sizeof(T)
// a row, and gathers x. Where a is zero, as after the last step, it does not read the matrix.
template <typename V, typename T, typename I>
__global__ void csr_product(int width, int lanes, const I* chunks, const I* pointers, const I* columns, const V* values,
                            bool conjugate, const T* x, const I* targets, T* piece_sums, T* y, const T* partner,
                            const double* a_values, double a_factor, const double* b_values, double b_factor,
                            double* sums) {
    const Chunk<I> chunk = ((const Chunk<I>*)chunks)[blockIdx.x];
    const CsrEntries<V, I> entries{columns, values};
    const Coefficients coefficients{a_values, a_factor, b_values, b_factor};
    const Output<T, I> out{targets, piece_sums, y, partner, sums};
    // A known width of one frees the registers for more loads.
    if (width == 1) multiply_chunk<32>(1, 1, chunk, pointers, entries, conjugate, x, coefficients, out);
    else multiply_chunk<16>(width, lanes, chunk, pointers, entries, conjugate, x, coefficients, out);
}

// The same for packed entries, of sizeof(V) and two or three bytes.
template <typename V, typename T, typename I>
__global__ void packed_product(int width, int lanes, const I* chunks, const I* pointers, const unsigned* low,
                               const unsigned short* high, const V* values, bool conjugate, const T* x, const I* targets,
                               T* piece_sums, T* y, const T* partner, const double* a_values, double a_factor,
                               const double* b_values, double b_factor, double* sums) {
    const Chunk<I> chunk = ((const Chunk<I>*)chunks)[blockIdx.x];
    const PackedEntries<V, I> entries{low, high, values, chunk.origin, chunk.index_bytes > 2};
    const Coefficients coefficients{a_values, a_factor, b_values, b_factor};
    const Output<T, I> out{targets, piece_sums, y, partner, sums};
    if (width == 1) multiply_chunk<48>(1, 1, chunk, pointers, entries, conjugate, x, coefficients, out);
    else multiply_chunk<32>(width, lanes, chunk, pointers, entries, conjugate, x, coefficients, out);
}

// Finishes the long rows, of which row k has the pieces from first_pieces[k] on. It adds to the product's own sums, and
// so takes the same grid. Moves sizeof(T) a piece.
template <typename T>
__global__ void join_pieces(int width, int lanes, long long count, const long long* rows, const long long* first_pieces,
                            const T* piece_sums, T* y, const T* partner, const double* a_values, double a_factor,
                            const double* b_values, double b_factor, double* sums) {
    const int group = max(WARP, lanes);
    const Place at(width, lanes, group);
    if (at.block_row >= count) return;
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = threadIdx.x < lanes && at.in_width ? sums[(long long)at.column * gridDim.x + blockIdx.x] : 0;
    for (long long turn = 0; at.block_row + turn < count; turn += at.row_stride) {
        const long long k = at.first_row + turn;
        const bool mine = at.in_width && k < count;
        T total{};
        if (mine) {
#pragma unroll 4
            for (long long piece = first_pieces[k] + at.lane_in_row; piece < first_pieces[k + 1]; piece += at.lanes_in_row)
                total = total + piece_sums[piece * width + at.column];
        }
        total = group_sum(total, group, lanes);
        if (mine && at.lane_in_row == 0) sum += finish(scaled(a, total), b, y, partner, rows[k] * width + at.column);
    }
    store_sum(sum, at, lanes, sums);
}

// Row k of y is row order[k] of x. Moves sizeof(I) + 2 sizeof(T).
template <typename T, typename I>
__global__ void pick_rows(int width, int lanes, long long rows, const I* order, const T* x, T* y) {
    const Place at(width, lanes, lanes);
    for_each_entry<T>(
        at, width, rows, [&](long long row, long long) { return x[(long long)order[row] * width + at.column]; },
        [&](long long i, T picked) { y[i] = picked; });
}

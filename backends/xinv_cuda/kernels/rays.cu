// Products with rays, through tables of running sums. `Rays` in xinv_portable/types.py describes the arrays. A thread
// takes a ray, and like rays lie side by side, so a warp reads few parts of a table. The adjoint adds in integers, as
// scatter.cu does. The tables of all the axes follow each other, with the columns and the parts of T interleaved.

constexpr long long FAR = 1ll << 61;

// Places in `layout`. Each of the last three has the bounds of the three main axes.
enum { SHAPE = 0, SHIFT = 3, IS_EVEN, OTHERS, PITCH, BUCKET_PITCH, GROUPS, ROWS = GROUPS + 4, PLACES = ROWS + 4 };

template <typename T> constexpr int PARTS = sizeof(T) / sizeof(Real<T>);

template <typename R, typename F> __device__ R each_part(R, F part) { return R(part(0)); }
template <typename R, typename F> __device__ Complex<R> each_part(Complex<R>, F part) {
    Complex<R> result{};
#pragma unroll 1
    for (int i = 0; i < 2; ++i) result = {result.im, R(part(i))};
    return result;
}

inline __device__ int axis_of(const long long* bounds, long long item) { return (item >= bounds[1]) + (item >= bounds[2]); }

inline __device__ long long stride_of(const long long* layout, int axis) {
    return axis == 2 ? 1 : axis == 1 ? layout[SHAPE + 2] : layout[SHAPE + 1] * layout[SHAPE + 2];
}

inline __device__ double width_of(const long long* layout, const long long* walls, int axis, int cell) {
    const long long* wall = walls + axis * (layout[PITCH] + 1) + cell;
    return double(wall[1] - wall[0]) * __longlong_as_double((1023 - layout[SHIFT]) << 52);
}

// Adds over the threads that share a row and a column, up to this one. The whole warp must call it.
template <typename U> __device__ U running_sum(U x, U& carried, const Place& at, int lanes) {
    for (int distance = 1; distance < at.lanes_in_row; distance *= 2) {
        const U before = __shfl_up_sync(ALL_LANES, x, distance * lanes);
        if (at.lane_in_row >= distance) x += before;
    }
    x += carried;
    carried = at.lanes_in_row > 1 ? __shfl_sync(ALL_LANES, x, WARP - lanes + threadIdx.x % lanes) : x;
    return x;
}

// To rounding, for a number within the range of floats. A division would call a routine that takes many registers.
inline __device__ double reciprocal(double x) {
    double y = 1 / float(x);
    for (int i = 0; i < 2; ++i) y += y * (1 - x * y);
    return y;
}

// The rays, in shared memory. What a walk seldom needs is read from there anew, and so takes no register.
struct Rays {
    const long long *walls, *positions;
    const double *edges, *rates;
    const int *buckets, *cells;
    long long places[3];
    unsigned groups[4];
    int shape[3], shift, is_even, others, pitch, bucket_pitch;

    // The whole block must call it.
    __device__ void set(const long long* layout, const long long* walls_, const double* edges_, const int* buckets_,
                        const long long* positions_, const double* rates_, const int* cells_) volatile {
        if (threadIdx.x == 0) {
            walls = walls_, edges = edges_, buckets = buckets_, positions = positions_, rates = rates_, cells = cells_;
            shift = layout[SHIFT], is_even = layout[IS_EVEN], others = layout[OTHERS];
            pitch = layout[PITCH], bucket_pitch = layout[BUCKET_PITCH];
        }
        if (threadIdx.x < 3) shape[threadIdx.x] = layout[SHAPE + threadIdx.x], places[threadIdx.x] = layout[PLACES + threadIdx.x];
        if (threadIdx.x < 4) groups[threadIdx.x] = layout[GROUPS + threadIdx.x];
        __syncthreads();
    }
    __device__ int main_axis(unsigned ray) const volatile { return (ray >= groups[1]) + (ray >= groups[2]); }
    __device__ long long position(unsigned ray, int i) const volatile { return positions[ray * (2ll + others) + i]; }
    __device__ double rate(unsigned ray, int i) const volatile { return rates[ray * (1ll + others) + i]; }
    __device__ int cell(unsigned ray, int i) const volatile { return cells[ray * (2ll + 2 * others) + i]; }

    // On an uneven grid, the position at which a ray leaves a cell of another axis.
    __device__ long long crossing(unsigned ray, int other, int axis, int from) const volatile {
        const int first = cell(ray, 2 + 2 * other);
        const double* own = edges + axis * pitch + (cell(ray, 3 + 2 * other) > first);
        return position(ray, 2 + other) + (long long)(fabs(own[from] - own[first]) * rate(ray, 1 + other));
    }
};

// Calls touch(place, share, sign) for both ends of a ray and for each of its crossings.
template <bool EVEN, typename Touch> __device__ void walk(const volatile Rays& rays, unsigned ray, Touch touch) {
    const int main = rays.main_axis(ray), shift = rays.shift, others = rays.others, row = rays.shape[main] + 2;
    const int span = rays.shape[main == 2 ? 1 : 2];
    const auto visit = [&](long long x, int line, int sign, int following) {
        int cell = EVEN ? x >> shift : rays.buckets[main * rays.bucket_pitch + (x >> (shift - 3))];
        const long long* walls = rays.walls + main * (rays.pitch + 1);
        while (!EVEN && x >= walls[cell + 1]) ++cell;
        const double share = EVEN ? double(x & ((1ll << shift) - 1)) * __longlong_as_double((1023ll - shift) << 52)
                                  : double(x - walls[cell]) * reciprocal(double(walls[cell + 1] - walls[cell]));
        touch((long long)line * row + cell, share, sign);
        if (following >= 0) touch((long long)following * row + cell, share, -sign);
    };
    int j = others ? rays.cell(ray, 2) : 0, k = others > 1 ? rays.cell(ray, 4) : 0;
    const int last_j = others ? rays.cell(ray, 3) : 0, last_k = others > 1 ? rays.cell(ray, 5) : 0;
#pragma unroll 1
    for (int end = 0; end < 2; ++end) visit(rays.position(ray, end), end ? last_j * span + last_k : j * span + k, 2 * end - 1, -1);
    long long at_b = j != last_j ? rays.position(ray, 2) : FAR, at_c = k != last_k ? rays.position(ray, 3) : FAR;
    const long long advance_b = EVEN && others ? rays.rate(ray, 1) : 0, advance_c = EVEN && others > 1 ? rays.rate(ray, 2) : 0;
#pragma unroll 1
    while (j != last_j || k != last_k) {
        const bool by_b = at_b <= at_c;
        const long long x = by_b ? at_b : at_c;
        const int line = j * span + k, sign = (by_b ? last_j > j : last_k > k) ? 1 : -1;
        j += by_b ? sign : 0, k += by_b ? 0 : sign;
        const long long next = (by_b ? j == last_j : k == last_k) ? FAR
                               : EVEN ? x + (by_b ? advance_b : advance_c)
                                      : rays.crossing(ray, !by_b, by_b ? main == 0 : main == 2 ? 1 : 2, by_b ? j : k);
        at_b = by_b ? next : at_b, at_c = by_b ? at_c : next;
        if (others == 1) visit(x, rays.shape[main == 0] + min(line, j), sign, -1); else visit(x, line, 1, j * span + k);
    }
}

template <typename Touch> __device__ void walk(const volatile Rays& rays, unsigned ray, Touch touch) {
    if (rays.is_even) walk<true>(rays, ray, touch); else walk<false>(rays, ray, touch);
}

// Fills the tables, with a group of threads for each row. Reads sizeof(T) and writes 8 for each real in them.
template <typename T>
__global__ void fill_tables(int width, int lanes, int group, const long long* layout, const long long* walls,
                            const long long* columns, const T* x, double* tables, const double* a_values, double a_factor) {
    const Place at(width, lanes, group);
    const bool is_wanted = at.coefficient<T>(a_values, a_factor) != 0;
    for (long long row = at.first_row; row < layout[ROWS + 3]; row += at.row_stride) {
        const int main = axis_of(layout + ROWS, row), count = layout[SHAPE + main], own = row - layout[ROWS + main];
        const int lines = stride_of(layout, 0) * layout[SHAPE] / count, line = own % lines, stride = stride_of(layout, main);
        const long long origin = (long long)(line / stride) * stride * count + line % stride;
        const long long above = own < lines ? 0 : stride_of(layout, main == 0);
#pragma unroll 1
        for (int part = 0; part < PARTS<T>; ++part) {
            const auto value = [&](long long cell) {
                const long long column = columns ? columns[cell] : cell;
                return column < 0 ? 0.0 : double(((const Real<T>*)(x + column * width + at.column))[part]);
            };
            double* table = tables + ((layout[PLACES + main] + own * (count + 2ll)) * width + at.column) * PARTS<T> + part;
            double carried = 0;
            for (int first = 0; first < count + 2; first += at.lanes_in_row) {
                const int place = first + at.lane_in_row;
                const long long cell = origin + (place - 1ll) * stride;
                double term = 0;
                if (is_wanted && place > 0 && place <= count)
                    term = (value(cell) - (above ? value(cell + above) : 0.0)) * width_of(layout, walls, main, place - 1);
                term = running_sum(term, carried, at, lanes);
                if (is_wanted && place < count + 2) table[(long long)place * width * PARTS<T>] = term;
            }
        }
    }
}

// y = a A x + b y from the tables, summing <partner, y>. Reads a ray's record, and 16 or 32 bytes for a real crossing.
template <typename T>
__global__ void ray_product(int width, int lanes, const long long* layout, const long long* walls, const double* edges,
                            const int* buckets, const long long* positions, const double* rates, const int* cells,
                            const double* tables, T* y, const T* partner, const double* a_values, double a_factor,
                            const double* b_values, double b_factor, double* sums) {
    __shared__ volatile Rays rays;
    rays.set(layout, walls, edges, buckets, positions, rates, cells);
    const Place at(width, lanes, lanes);
    const int step = width * PARTS<T>, stride = at.row_stride;
    double sum = 0;
    for (unsigned ray = at.first_row; at.in_width && ray < rays.groups[3]; ray += stride) {
        const T total = at.coefficient<T>(a_values, a_factor) == 0 ? T{} : each_part(T{}, [&](int part) {
            const double* table = tables + rays.places[rays.main_axis(ray)] * step + at.column * PARTS<T> + part;
            double integral = 0;
            walk(rays, ray, [&](long long place, double share, int sign) {
                const double low = table[place * step], high = table[(place + 1) * step];
                integral += sign * (low + share * (high - low));
            });
            return rays.rate(ray, 0) * integral;
        });
        sum += finish(scaled(at.coefficient<T>(a_values, a_factor), total), at.coefficient<T>(b_values, b_factor), y,
                      partner, (long long)rays.cell(ray, 0) * width + at.column);
    }
    store_sum(sum, at, lanes, sums);
}

// Adds the rays into cleared tables. 2^capacity bounds the rates in a cell. Two or four atomics for a real crossing.
template <typename T>
__global__ void spread_rays(int width, int lanes, const long long* layout, const long long* walls, const double* edges,
                            const int* buckets, const long long* positions, const double* rates, const int* cells,
                            int capacity, const T* x, const unsigned long long* peaks, unsigned long long* tables,
                            const double* a_values, double a_factor) {
    __shared__ volatile Rays rays;
    rays.set(layout, walls, edges, buckets, positions, rates, cells);
    const Place at(width, lanes, lanes);
    if (at.coefficient<T>(a_values, a_factor) == 0) return;
    const int step = width * PARTS<T>, stride = at.row_stride, exponent = exponent_above(peaks[at.column]);
    for (unsigned ray = at.first_row; ray < rays.groups[3]; ray += stride)
#pragma unroll 1
        for (int part = 0; part < PARTS<T>; ++part) {
            const double datum = ((const Real<T>*)(x + (long long)rays.cell(ray, 0) * width + at.column))[part];
            const long long weight = __double2ll_rn(ldexp(datum, -exponent) * ldexp(rays.rate(ray, 0), FRACTION_BITS - capacity));
            unsigned long long* table = tables + rays.places[rays.main_axis(ray)] * step + at.column * PARTS<T> + part;
            if (weight)
                walk(rays, ray, [&](long long place, double share, int sign) {
                    const long long beyond = sign * __double2ll_rn(share * double(weight));
                    atomicAdd(table + place * step, (unsigned long long)(sign * weight - beyond));
                    atomicAdd(table + (place + 1) * step, (unsigned long long)beyond);
                });
        }
}

// Turns each line's row into the total weight in its cells. `parts` is 1 or 2. Moves 16 bytes for each real in a line.
template <typename U>
__global__ void sum_tables(int width, int lanes, int group, int parts, const long long* layout, U* tables) {
    const Place at(width, lanes, group);
    for (long long row = at.first_row; row < layout[ROWS + 3]; row += at.row_stride) {
        const int main = axis_of(layout + ROWS, row), count = layout[SHAPE + main], line = row - layout[ROWS + main];
        const int lines = stride_of(layout, 0) * layout[SHAPE] / count;
        const long long step = (long long)width * parts, pitch = (count + 2) * step;
        for (int part = 0; line < lines && part < parts; ++part) {
            U* table = tables + layout[PLACES + main] * step + line * pitch + at.column * parts + part, carried = 0;
            for (int first = 0; first < count; first += at.lanes_in_row) {
                const bool is_inside = at.in_width && first + at.lane_in_row < count, is_flat = layout[OTHERS] == 1;
                U* place = table + (first + at.lane_in_row) * step;
                U term = read_if(is_inside, place) + read_if(is_inside && is_flat && line + 1 < lines, place + lines * pitch);
                term = running_sum(read_if(is_inside && is_flat && line, place + (lines - 1) * pitch) - term, carried, at, lanes);
                if (is_inside) *place = term;
            }
        }
    }
}

// y = a (the totals of all the axes) + b y, summing <partner, y>. `cells` has each column's cell, or -1 if no ray meets it.
template <typename T>
__global__ void collect_cells(int width, int lanes, long long rows, const long long* layout, const long long* walls,
                              const long long* cells, int capacity, const unsigned long long* peaks,
                              const unsigned long long* tables, T* y, const T* partner, const double* a_values,
                              double a_factor, const double* b_values, double b_factor, double* sums) {
    const Place at(width, lanes, lanes);
    const auto a = at.coefficient<T>(a_values, a_factor), b = at.coefficient<T>(b_values, b_factor);
    double sum = 0;
    for (long long row = at.first_row; at.in_width && row < rows; row += at.row_stride) {
        const long long cell = cells ? cells[row] : row;
        const T total = each_part(T{}, [&](int part) {
            double found = 0 * __longlong_as_double(peaks[at.column]);  // Integers cannot carry NaN or infinity.
#pragma unroll 1
            for (int main = 0; cell >= 0 && main < 3; ++main) {
                if (layout[ROWS + main] == layout[ROWS + main + 1]) continue;
                const int stride = stride_of(layout, main), count = layout[SHAPE + main], along = cell / stride % count;
                const long long place = layout[PLACES + main] + (cell / stride / count * stride + cell % stride) * (count + 2);
                found += double((long long)tables[((place + along) * width + at.column) * PARTS<T> + part]) *
                         width_of(layout, walls, main, along);
            }
            return ldexp(found, exponent_above(peaks[at.column]) + capacity - FRACTION_BITS);
        });
        sum += finish(scaled(a, total), b, y, partner, row * width + at.column);
    }
    store_sum(sum, at, lanes, sums);
}

// NumPy's PCG64 (O'Neill, 2014), so that a probe has the same entries on the device as on the host. Its state is that
// of a linear congruential generator modulo 2^128, which can jump to any place in its sequence (Brown, 1994).

struct Wide { unsigned long long high, low; };

inline __device__ Wide operator+(Wide x, Wide y) { return {x.high + y.high + (x.low + y.low < x.low), x.low + y.low}; }
inline __device__ Wide operator*(Wide x, Wide y) { return {__umul64hi(x.low, y.low) + x.high * y.low + x.low * y.high, x.low * y.low}; }

// Some steps of the generator, as one.
struct Jump {
    Wide multiplier, increment;

    __device__ Wide operator()(Wide state) const { return multiplier * state + increment; }
    __device__ Jump then(Jump next) const { return {next.multiplier * multiplier, next(increment)}; }
    __device__ Jump repeated(unsigned long long count) const {
        Jump whole{{0, 1}, {0, 0}};
        for (Jump power = *this; count; count >>= 1, power = power.then(power))
            if (count & 1) whole = whole.then(power);
        return whole;
    }
};

constexpr int NORMAL = 0, UNIFORM = 1;  // As in xinv_portable/probes.py, where signs come third.

inline __device__ double drawn(Wide state, int kind) {
    const unsigned long long mixed = state.high ^ state.low;
    const int turn = state.high >> 58;
    const double uniform = ((mixed >> turn | mixed << (-turn & 63)) >> 11) * 0x1p-53;
    if (kind == NORMAL) return normcdfinv(fmax(uniform, 0x1p-54));
    return kind == UNIFORM ? (uniform - 0.5) * 3.4641016151377544 : uniform < 0.5 ? -1 : 1;
}

template <typename R> __device__ void set_parts(R& entry, double re, double) { entry = re; }
template <typename R> __device__ void set_parts(Complex<R>& entry, double re, double im) { entry = {R(re), R(im)}; }

// Row i of column j takes `parts` numbers, from place parts * (j * size + first + i) of the sequence on.
template <typename T>
__global__ void draw(int width, int lanes, long long rows, long long first, long long size, int kind, int parts,
                     unsigned long long state_high, unsigned long long state_low, unsigned long long increment_high,
                     unsigned long long increment_low, T* values) {
    const Place at(width, lanes, lanes);
    if (!at.in_width || at.first_row >= rows) return;
    const Jump step{{0x2360ED051FC65DA4, 0x4385DF649FCCF645}, {increment_high, increment_low}};
    const Jump to_next_row = step.repeated(parts * at.row_stride);
    Wide state = step.repeated(parts * (at.column * size + first + at.first_row) + 1)({state_high, state_low});
    const double scale = parts == 2 ? 0.7071067811865476 : 1;
    for (long long row = at.first_row; row < rows; row += at.row_stride, state = to_next_row(state)) {
        double numbers[2] = {};
#pragma unroll 1
        for (int part = 0; part < parts; ++part) {
            const double number = scale * drawn(part ? step(state) : state, kind);
            if (part) numbers[1] = number; else numbers[0] = number;
        }
        set_parts(values[row * width + at.column], numbers[0], numbers[1]);
    }
}

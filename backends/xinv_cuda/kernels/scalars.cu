// Support for the generated kernels that do a step's scalar arithmetic, with one warp for each right-hand side.

// Finishes the sum that an earlier kernel left in `count` parts. Moves 8 bytes a part.
inline __device__ double total_of(const double* sums, int count) {
    double total = 0;
#pragma unroll 8
    for (int i = threadIdx.x; i < count; i += WARP) total += sums[(long long)blockIdx.x * count + i];
    return group_sum(total, WARP, 1);
}

inline __device__ double safe_quotient(double a, double b) { return b != 0 ? a / b : 0; }

// Support for the generated kernels that apply a function to each entry. Truth values are bool.

template <typename R> __device__ Complex<R> operator-(Complex<R> x) { return {-x.re, -x.im}; }
template <typename R> __device__ Complex<R> operator-(Complex<R> x, Complex<R> y) { return x + -y; }
template <typename R> __device__ Complex<R> operator+(Complex<R> x, R y) { return {x.re + y, x.im}; }
template <typename R> __device__ Complex<R> operator+(R x, Complex<R> y) { return y + x; }
template <typename R> __device__ Complex<R> operator-(Complex<R> x, R y) { return x + -y; }
template <typename R> __device__ Complex<R> operator-(R x, Complex<R> y) { return x + -y; }
template <typename R> __device__ Complex<R> operator*(Complex<R> x, Complex<R> y) { return times(x, y); }
template <typename R> __device__ Complex<R> operator*(R x, Complex<R> y) { return times(x, y); }
template <typename R> __device__ Complex<R> operator*(Complex<R> x, R y) { return times(y, x); }
template <typename R> __device__ Complex<R> operator/(Complex<R> x, R y) { return {x.re / y, x.im / y}; }

template <typename R> __device__ R magnitude(R x) { return fabs(x); }
template <typename R> __device__ R magnitude(Complex<R> x) { return hypot(x.re, x.im); }
template <typename R> __device__ R real_part(R x) { return x; }
template <typename R> __device__ R real_part(Complex<R> x) { return x.re; }

// Unlike fmin and fmax, these pass NaN on, as the array API does.
template <typename R> __device__ R least(R x, R y) { return x < y || x != x ? x : y; }
template <typename R> __device__ R greatest(R x, R y) { return x > y || x != x ? x : y; }

template <typename R> __device__ R filled_like(R, R value) { return value; }
template <typename R> __device__ Complex<R> filled_like(Complex<R>, R value) { return {value, 0}; }

// The peers of `benchmarks.compiled`: fixed sizes, written derivatives, one problem at a time.
#include <algorithm>
#include <ceres/tiny_solver.h>
#include <cmath>

template <int N> using Vector = Eigen::Matrix<double, N, 1>;

template <int N> double rosenbrock(const Vector<N>& x, Vector<N>& gradient) {
  double value = 0;
  gradient.setZero();
  for (int i = 1; i < N; i++) {
    const double wall = x[i] - x[i - 1] * x[i - 1], floor = x[i - 1] - 1;
    value += 100 * wall * wall + floor * floor;
    gradient[i - 1] += 2 * floor - 400 * wall * x[i - 1];
    gradient[i] += 200 * wall;
  }
  return value;
}

// Nocedal and Wright's algorithm 6.1, with their scaling (6.20) and backtracking by a parabola.
template <int N> void bfgs(double* start) {
  Eigen::Map<Vector<N>> answer(start);
  Vector<N> x = answer, gradient, trial, trial_gradient;
  Eigen::Matrix<double, N, N> inverse = Eigen::Matrix<double, N, N>::Identity();
  double value = rosenbrock<N>(x, gradient);
  for (int k = 0; k < 4000 && gradient.template lpNorm<Eigen::Infinity>() > 1e-6; k++) {
    const Vector<N> direction = -inverse * gradient;
    const double slope = gradient.dot(direction);
    double length = k == 0 ? 1 / gradient.norm() : 1, trial_value;
    for (int tries = 0; tries < 40; tries++) {
      trial = x + length * direction;
      trial_value = rosenbrock<N>(trial, trial_gradient);
      const double promised = length * slope, rise = trial_value - value;
      if (rise <= 1e-4 * promised + 1e-15 * std::abs(trial_value)) break;
      length *= std::clamp(promised / (2 * (promised - rise)), 0.1, 0.5);
    }
    const Vector<N> s = trial - x, y = trial_gradient - gradient;
    if (const double sy = s.dot(y); sy > 0) {
      if (k == 0) inverse *= sy / y.squaredNorm();
      const Vector<N> image = inverse * y;
      const Vector<N> other = (0.5 * (1 + y.dot(image) / sy) * s - image) / sy;
      inverse.noalias() += s.lazyProduct(other.transpose()) + other.lazyProduct(s.transpose());
    } else {
      inverse *= 2;
    }
    x = trial, value = trial_value, gradient = trial_gradient;
  }
  answer = x;
}

extern "C" void minimize_all(double* x, long count, long n) {
  const auto solve = n == 2 ? bfgs<2> : n == 10 ? bfgs<10> : bfgs<32>;
#pragma omp parallel for schedule(dynamic, 16)
  for (long i = 0; i < count; i++) solve(x + i * n);
}

// The height, centre, width and baseline of a Gaussian peak.
struct Peak {
  using Scalar = double;
  enum { NUM_RESIDUALS = 64, NUM_PARAMETERS = 4 };
  const double *times, *observed;

  bool operator()(const double* p, double* residuals, double* jacobian) const {
    for (int i = 0; i < NUM_RESIDUALS; i++) {
      const double z = (times[i] - p[1]) / p[2], shape = std::exp(-0.5 * z * z);
      residuals[i] = p[0] * shape + p[3] - observed[i];
      if (jacobian == nullptr) continue;
      const double slope = p[0] * shape * z / p[2];
      jacobian[i] = shape;
      jacobian[NUM_RESIDUALS + i] = slope;
      jacobian[2 * NUM_RESIDUALS + i] = slope * z;
      jacobian[3 * NUM_RESIDUALS + i] = 1;
    }
    return true;
  }
};

extern "C" void fit_all(double* p, long count, const double* times, const double* observed) {
#pragma omp parallel for schedule(dynamic, 16)
  for (long i = 0; i < count; i++) {
    ceres::TinySolver<Peak> solver;
    solver.options.function_tolerance = 1e-12;
    Eigen::Map<Vector<4>> answer(p + 4 * i);
    Vector<4> parameters = answer;
    solver.Solve(Peak{times, observed + Peak::NUM_RESIDUALS * i}, &parameters);
    answer = parameters;
  }
}

"""The ways to apply the inverse Hessian of a fit, for its appraisal and its gradients."""

"""A problem too large for a Hessian, known by its values, its gradients and products with its second derivatives."""

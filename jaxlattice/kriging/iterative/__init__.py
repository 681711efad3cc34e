"""The iterative solver: conjugate gradients for the means, and estimates of the variances."""

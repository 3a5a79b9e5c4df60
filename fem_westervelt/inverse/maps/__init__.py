"""The linear algebra of unknown maps, which have too many values for a dense Jacobian or a dense covariance.

The Jacobian is kept in a low-rank form, J ≈ Q R. The few numbers Qᵀr then hold what the residual r says of the maps,
and the posterior is that of a Gaussian process of which R has measured so many linear functionals. Its cost is linear
in the number of pixels.
"""

"""The knots of the predictive process, and the designs that place them."""
